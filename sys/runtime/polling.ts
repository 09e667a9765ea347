import type { Runtime, Signature } from "./interface.ts";

const POLL: Signature = { parameters: ["buffer", "i64", "i32"], result: "i32" };
const POLLIN = 1;

/** `readable`, for a runtime whose event loop cannot be given a descriptor: poll(2) on another thread. */
export function pollingOn(callAsync: Runtime["callAsync"], sliceMilliseconds = -1): Runtime["readable"] {
  return async (...fds) => {
    const request = new Uint8Array(Int32Array.from(fds.flatMap((fd) => [fd, POLLIN])).buffer);
    while (await callAsync("poll", POLL, [request, fds.length, sliceMilliseconds]) <= 0) continue;
  };
}
