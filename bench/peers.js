/** The npm packages that scripts/bench installs. */
import * as fs from "node:fs";
import { createRequire } from "node:module";

const require = createRequire(new URL("../.tools/peers/", import.meta.url));
const mmapIo = require("@riaskov/mmap-io");

export const typedArray = require("shm-typed-array");

export function withMmapIo(name, size) {
  const fd = fs.openSync(`/dev/shm${name}`, "r+");
  const buffer = mmapIo.map(size, mmapIo.PROT_READ | mmapIo.PROT_WRITE, mmapIo.MAP_SHARED, fd, 0);
  fs.closeSync(fd);
  return buffer;
}
