/**
 * Timers for awaited calls. Only `keepAlive` and a turn keep the process from ending.
 *
 * A test may put fakes in place of the global timers, and drop what they hold. So a timer is cleared by the
 * functions that set it, and no call waits for a timer but its own time-out.
 */
import { runtime } from "../runtime/runtime.ts";

/** The longest that setTimeout can wait. */
const LONGEST_TIMER = 2 ** 31 - 1;

/**
 * Calls `ring` no sooner than `milliseconds` from now, which may be any number. Gives the function that calls it off.
 */
export function alarm(milliseconds: number, ring: () => void): () => void {
  if (milliseconds === Infinity) return () => {};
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

/** A port that is listened to keeps the process alive, and has no fake. */
function listen(onMessage: () => void): { post(): void; close(): void } {
  const { port1, port2 } = runtime.newChannel();
  port1.onmessage = onMessage;
  return { post: () => port2.postMessage(0), close: () => [port1, port2].forEach((port) => port.close()) };
}

/** Keeps the process alive, until the function that it gives is called. */
export function keepAlive(): () => void {
  return listen(() => {}).close;
}

/** Calls `action` again and again, until the function that it gives is called. */
export function every(milliseconds: number, action: () => void): () => void {
  const { setInterval, clearInterval } = globalThis;
  const timer = setInterval(action, milliseconds);
  runtime.unrefTimer(timer);
  return () => clearInterval(timer);
}

/** Calls that need no wait run on from one to the next, and would otherwise keep timers and I/O out for ever. */
const LONGEST_STREAK_MILLISECONDS = 1;
/** Of the calls since the event loop last had a turn. If it is out of date, one call takes a needless turn. */
let streakStart: number | undefined;
const endStreak = () => void (streakStart = undefined);

/** Calls wait for it together, so that they settle in order. */
let turn: Promise<void> | undefined;

export function isTurnOwed(): boolean {
  if (turn) return true;
  if (streakStart !== undefined) return runtime.now() - streakStart > LONGEST_STREAK_MILLISECONDS;
  streakStart = runtime.now();
  // Early releases of Deno 2 have no setImmediate.
  ((globalThis as { setImmediate?(action: () => void): void }).setImmediate ?? setTimeout)(endStreak);
  return false;
}

/** Resolves once the event loop has had a turn. It goes by a message, which no fake timer holds back. */
export function nextTurn(): Promise<void> {
  return turn ??= new Promise((resolve) => {
    const { post, close } = listen(() => {
      close();
      turn = streakStart = undefined;
      resolve();
    });
    post();
  });
}
