/**
 * koffi aborts the whole process if its thread is stopped while it loads, or while it makes a function or a buffer.
 * Nothing in that thread can prevent it, so whoever stops the thread has to wait that moment out.
 *
 * Each thread has a gate, which it shares with the thread that started it. A thread goes into koffi through its own
 * gate and those of its ancestors, since it is stopped when one of them ends. So no other thread is ever held up.
 */
import type { Worker } from "node:worker_threads";

const KEY = "mmapfs: gates into koffi";
/** How many threads are past the gate, and for how many milliseconds it is shut. */
const [INSIDE, SHUT_FOR] = [0, 1];
/** For a thread that has died inside, as by running out of memory. On a busy machine, loading can take a second. */
const PATIENCE_MILLISECONDS = 5000;
/** A thread's children are stopped one by one, after its last `exit` listener. */
const EXIT_MILLISECONDS = 2000;

/** What a thread leaves for its next worker: the gates, that worker's own first. */
interface Handed {
  readonly by: number;
  readonly gates: readonly Int32Array[];
}

const newGate = () => new Int32Array(new SharedArrayBuffer(2 * Int32Array.BYTES_PER_ELEMENT));

/** Returns once nobody is past it. */
function shut(gate: Int32Array, milliseconds: number): void {
  Atomics.store(gate, SHUT_FOR, milliseconds);
  for (let waited = 0, count; waited < PATIENCE_MILLISECONDS && (count = Atomics.load(gate, INSIDE)) > 0; waited++) {
    Atomics.wait(gate, INSIDE, count, 1);
  }
}

function through<T>(gates: readonly Int32Array[], index: number, action: () => T): T {
  const gate = gates[index];
  if (!gate) return action();
  Atomics.add(gate, INSIDE, 1);
  const shutFor = Atomics.load(gate, SHUT_FOR);
  try {
    if (shutFor === 0) return through(gates, index + 1, action);
  } finally {
    Atomics.sub(gate, INSIDE, 1);
  }
  // A thread that is being stopped gets no further.
  Atomics.wait(gate, SHUT_FOR, shutFor, shutFor);
  Atomics.compareExchange(gate, SHUT_FOR, shutFor, 0);
  return through(gates, index, action);
}

function shutBeforeTerminating(worker: Worker, gate: Int32Array): void {
  function terminate(...args: unknown[]): unknown {
    if (worker.threadId !== -1) shut(gate, PATIENCE_MILLISECONDS);
    return Object.getPrototypeOf(worker).terminate.apply(worker, args);
  }
  // A subclass's own method may need the worker to go on.
  if (worker.terminate !== process.getBuiltinModule("node:worker_threads").Worker.prototype.terminate) return;
  Object.defineProperty(worker, "terminate", { value: terminate, writable: true, configurable: true });
}

/** A later listener may still need the workers. After those, Node runs microtasks, or calls `reallyExit`. */
function shutAtExit(gate: Int32Array): void {
  const shutGate = () => shut(gate, EXIT_MILLISECONDS);
  process.on("exit", function atExit() {
    if (process.listeners("exit").at(-1) === atExit) return shutGate();
    const { reallyExit } = process as unknown as { reallyExit(status: number): void };
    void Promise.resolve().then(shutGate);
    Object.assign(process, {
      reallyExit(status: number) {
        shutGate();
        reallyExit.call(process, status);
      },
    });
  });
}

/** Gives each worker that this thread starts a gate. Until there is one, the program can see nothing of that. */
function guardChildren(inherited: readonly Int32Array[]): void {
  const threads = process.getBuiltinModule("node:worker_threads");
  const atExit = newGate();
  let [next, hasChildren] = [newGate(), false];
  const hand = () => threads.setEnvironmentData(KEY, { by: threads.threadId, gates: [next, atExit, ...inherited] });
  hand();
  // Node says this at the end of a Worker's constructor, which has copied the environment data by then.
  process.getBuiltinModule("node:diagnostics_channel").subscribe("worker_threads", (message) => {
    shutBeforeTerminating((message as { worker: Worker }).worker, next);
    next = newGate();
    hand();
    if (!hasChildren) shutAtExit(atExit);
    hasChildren = true;
  });
}

/** Gives the function that runs an action during which this thread must not be stopped. */
export function guardTermination(): <T>(action: () => T) => T {
  const threads = process.getBuiltinModule("node:worker_threads");
  const { by, gates: handed = [] } = threads.getEnvironmentData(KEY) as Handed | undefined ?? {};
  // Another copy of this package in the same thread guards its children already.
  const isGuarded = by === threads.threadId;
  const gates = isGuarded ? handed.slice(2) : handed;
  if (!isGuarded) guardChildren(gates);
  return (action) => through(gates, 0, action);
}
