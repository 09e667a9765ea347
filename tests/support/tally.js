/** The accounts and the messages of the load in sync_peer.js. */

export const MOST_PROCESSES = 128;
export const MOST_MESSAGES = 2 ** 20;
export const TALLY_BYTES = 4096 + MOST_PROCESSES * MOST_MESSAGES;

/** By process: what it has done. By sender and number: how often a message arrived. And who holds the mutex. */
export const tallyOf = (map) => ({
  progress: map.view(Int32Array, 0, MOST_PROCESSES),
  beats: map.view(Int32Array, 1024, MOST_PROCESSES),
  inside: map.view(Int32Array, 2048, 1),
  seen: map.view(Uint8Array, 4096),
});

export const lengthOf = (number) => number % 50 === 0 ? 2000 : 8 + number * 37 % 300;

export function fillMessage(bytes, sender, number) {
  bytes.fill(sender + number);
  new Int32Array(bytes.buffer, bytes.byteOffset, 2).set([sender, number]);
  return bytes;
}
