/** Timers for awaited calls. Only `keepAlive` keeps the process from ending. */
import { runtime } from "../runtime/runtime.ts";

/** The longest that setTimeout can wait. */
const LONGEST_TIMER = 2 ** 31 - 1;

/**
 * Calls `ring` no sooner than `milliseconds` from now, which may be any number. Gives the function that calls it off.
 */
export function alarm(milliseconds: number, ring: () => void): () => void {
  if (milliseconds === Infinity) return () => {};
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

/** Calls `action` once the event loop has had a turn. Early releases of Deno 2 have no setImmediate. */
export function afterTurn(action: () => void): void {
  ((globalThis as { setImmediate?(action: () => void): void }).setImmediate ?? setTimeout)(action);
}
