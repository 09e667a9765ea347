/** The longest that setTimeout can wait. */
const LONGEST_TIMER = 2 ** 31 - 1;

/** Calls `ring` no sooner than `milliseconds` from now, which may be any number. Gives the function that calls it off. */
export function alarm(milliseconds: number, ring: () => void): () => void {
  if (milliseconds === Infinity) return () => {};
  const deadline = performance.now() + milliseconds;
  const wait = (left: number) => setTimeout(look, Math.min(Math.ceil(left), LONGEST_TIMER));
  let timer = wait(milliseconds);
  function look(): void {
    const left = deadline - performance.now();
    if (left > 0) timer = wait(left);
    else ring();
  }
  return () => clearTimeout(timer);
}

/** Calls `action` once the event loop has had a turn. Early releases of Deno 2 have no setImmediate. */
export function afterTurn(action: () => void): void {
  ((globalThis as { setImmediate?(action: () => void): void }).setImmediate ?? setTimeout)(action);
}
