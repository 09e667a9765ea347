/** Feeds seeded malformed requests to a real filesystem, with no kernel. Descriptors 3 and 4 are its store and metadata. */
import assert from "node:assert/strict";
import { Filesystem } from "../../dist/fs/filesystem.js";
import { dispatch } from "../../dist/fs/drivers/native/dispatch.js";
import { HANDLERS } from "../../dist/fs/drivers/native/handlers.js";
import { Reply } from "../../dist/fs/drivers/native/reply.js";
import { Request } from "../../dist/fs/drivers/native/request.js";
import { resolveOptions } from "../../dist/fs/options/options.js";
import { Postpone } from "../../dist/fs/state/waiting.js";
import { Subsystems } from "../../dist/fs/subsystems.js";
import { createSession, Session } from "../../dist/shm/store/session.js";
import { seeded } from "../support/random.js";

const kernel = { device: () => 0, noPassthrough: "there is no kernel", expireStatus() {} };
const options = resolveOptions([["size", "4M"], ["pool", "ram=64K"], ["nr_inodes", "200"]]);
// With `reports` it has no board, for which there is no descriptor here.
const fs = new Filesystem(
  new Subsystems({ options, store: "directory", supervisor: 0, reports: true }, new Session(createSession()), kernel),
);
const [request, reply] = [new Request(new Uint8Array(4096)), new Reply(new Uint8Array(8192))];
const [input, answer] = [request, reply].map(({ buffer }) => new DataView(buffer.buffer));
const { below, pick, chance, bytes } = seeded(1);
const opcodes = Object.keys(HANDLERS).map(Number);
const NAMES = ["a", "b", "c", "..", "../escaped", "/escaped", "", ".mmapfs", "n".repeat(300)];
const totals = { ok: 0, refused: 0 };

for (let unique = 1; unique <= 60_000; unique++) {
  const opcode = chance(0.95) ? pick(opcodes) : 54 + below(5000);
  // Mostly small numbers, so that many requests get past the first check.
  const words = Uint32Array.from(
    { length: pick([0, 2, 4, 6, 8, 10, 22, below(30)]) },
    (_, at) => chance(0.1) ? below(2 ** 32) : at % 2 ? 0 : below(9),
  );
  const names = Array.from({ length: below(3) }, () => `${pick(NAMES)}${chance(0.9) ? "\0" : ""}`).join("");
  const body = chance(0.1) ? bytes(below(200)) : Buffer.concat([new Uint8Array(words.buffer), Buffer.from(names)]);
  request.buffer.set(body, 40);
  input.setUint32(0, chance(0.97) ? 40 + body.length : pick([0, 39, 2 ** 32 - 1]), true);
  input.setUint32(4, opcode, true);
  input.setBigUint64(8, BigInt(unique), true);
  input.setBigUint64(16, pick([1n, 1n, 1n, BigInt(below(14)), 0xfff00000n + BigInt(below(16)), 2n ** 64n - 1n]), true);
  request.start();
  // As if it had already waited, so that nothing is put off.
  request.resumed = true;
  const rest = dispatch(fs, request, reply);
  if (typeof rest === "function") rest();
  fs.settle();
  if (rest instanceof Postpone) fs.work();
  else if (HANDLERS[opcode]?.silent) assert.equal(reply.length, 0);
  else {
    assert(
      reply.length >= 16 && reply.length <= 8192 && answer.getBigUint64(8, true) === BigInt(unique),
      "one reply, to this request",
    );
    totals[answer.getInt32(4, true) === 0 ? "ok" : "refused"]++;
  }
}
console.log(JSON.stringify({ ...totals, faults: fs.subsystems.counters.read().faults }));
