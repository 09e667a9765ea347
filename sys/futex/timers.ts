/**
 * Timers for awaited calls. Only `keepAlive` keeps the process from ending.
 *
 * A test may put fakes in place of the global timers, and drop what they hold. So only a caller's own time-out follows
 * them, and no call depends on another's timer.
 */
import { runtime } from "../runtime/runtime.ts";

/** The longest that setTimeout can wait. */
const LONGEST_TIMER = 2 ** 31 - 1;

/** As they were at import. Early releases of Deno 2 have no setImmediate. */
const { setInterval, clearInterval, setImmediate = setTimeout } = globalThis as typeof globalThis & {
  setImmediate?(action: () => void): unknown;
};

/**
 * Calls `ring` no sooner than `milliseconds` from now, which may be any number. Gives the function that calls it off.
 */
export function alarm(milliseconds: number, ring: () => void): () => void {
  if (milliseconds === Infinity) return () => {};
  // These three belong together, whatever takes their place meanwhile.
  const { setTimeout, clearTimeout, performance } = globalThis;
  const deadline = performance.now() + milliseconds;
  let timer: ReturnType<typeof setTimeout>;
  const wait = (left: number) => runtime.unrefTimer(timer = setTimeout(look, Math.min(Math.ceil(left), LONGEST_TIMER)));
  function look(): void {
    const left = deadline - performance.now();
    if (left > 0) wait(left);
    else ring();
  }
  wait(milliseconds);
  return () => clearTimeout(timer);
}

/** Keeps the process alive, until the function that it gives is called. */
export function keepAlive(): () => void {
  const timer = setInterval(() => {}, LONGEST_TIMER);
  return () => clearInterval(timer);
}

/** Calls `action` again and again, until the function that it gives is called. */
export function every(milliseconds: number, action: () => void): () => void {
  const timer = setInterval(action, milliseconds);
  runtime.unrefTimer(timer);
  return () => clearInterval(timer);
}

/** Calls that need no wait run on from one to the next, and would otherwise keep timers and I/O out for ever. */
const LONGEST_STREAK_MILLISECONDS = 1;
/** Of the calls since the event loop last had a turn. If it is out of date, one call takes a needless turn. */
let streakStart: number | undefined;
const endStreak = () => void (streakStart = undefined);

export function isTurnOwed(): boolean {
  if (streakStart !== undefined) return runtime.now() - streakStart > LONGEST_STREAK_MILLISECONDS;
  streakStart = runtime.now();
  setImmediate(endStreak);
  return false;
}

/** Resolves once the event loop has had a turn. It goes by a message, which no fake timer holds back. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => {
    const { port1, port2 } = runtime.newChannel();
    port1.onmessage = () => {
      port1.close();
      port2.close();
      endStreak();
      resolve();
    };
    port2.postMessage(0);
  });
}
