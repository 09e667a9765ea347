/**
 * koffi aborts the whole process if its worker is terminated while it loads, or while it makes a function. Nothing in
 * the worker can prevent that. So in a thread that has imported this package, `terminate` and `process.exit` first wait
 * until no worker is at that point, which takes about a millisecond.
 */

const KEY = "mmapfs: threads inside koffi";
const [INSIDE, ENDING] = [0, 1];
/** Neither side waits longer, in case a thread never comes back. On a busy machine, loading can take a second. */
const PATIENCE_MILLISECONDS = 10_000;

function waitForZero(counts: Int32Array, index: number): void {
  const deadline = performance.now() + PATIENCE_MILLISECONDS;
  for (let count; (count = Atomics.load(counts, index)) > 0 && performance.now() < deadline;) {
    Atomics.wait(counts, index, count, 1);
  }
}

/** Gives the function that runs an action during which this thread must not be terminated. */
export function guardTermination(): <T>(action: () => T) => T {
  const threads = process.getBuiltinModule("node:worker_threads");
  const counts = threads.getEnvironmentData(KEY) as Int32Array | undefined ?? new Int32Array(new SharedArrayBuffer(8));
  threads.setEnvironmentData(KEY, counts);

  function beginEnding(): void {
    Atomics.add(counts, ENDING, 1);
    waitForZero(counts, INSIDE);
  }
  const { terminate } = threads.Worker.prototype;
  threads.Worker.prototype.terminate = function (...args) {
    beginEnding();
    try {
      return terminate.apply(this, args);
    } finally {
      Atomics.sub(counts, ENDING, 1);
    }
  };
  if (threads.isMainThread) {
    process.on("exit", beginEnding);
    return (action) => action();
  }
  return (action) => {
    // A worker that has been terminated does not get past this loop, and one that is inside is waited for.
    for (let tries = 0; Atomics.add(counts, INSIDE, 1) >= 0 && Atomics.load(counts, ENDING) > 0 && tries < 2; tries++) {
      Atomics.sub(counts, INSIDE, 1);
      waitForZero(counts, ENDING);
    }
    try {
      return action();
    } finally {
      Atomics.sub(counts, INSIDE, 1);
    }
  };
}
