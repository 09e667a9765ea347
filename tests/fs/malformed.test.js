/** Seeded malformed input gets an error, and the server lives. */
import * as fs from "node:fs";
import { Reply } from "../../dist/fs/drivers/native/reply.js";
import {
  CALL_IOCTL,
  decodeAnswer,
  decodeQuestion,
  encodeQuestion,
  OP,
  STATUS,
} from "../../dist/shm/protocol/messages.js";
import { attempt } from "../../dist/sys/base/errno.js";
import { ioctl } from "../../dist/sys/files/io.js";
import { decode, encode } from "../../dist/sys/base/text.js";
import { mountTest, test } from "../support/harness.js";
import { mountFor } from "../support/mounts.js";
import { outcome, ROOT, run, scratch } from "../support/processes.js";
import { seeded } from "../support/random.js";

test("the FUSE decoder answers every malformed request once, without a fault", async (t) => {
  const outer = scratch();
  fs.mkdirSync(`${outer}/store/.mmapfs`, { recursive: true });
  const stdio = ["pipe", "pipe", "pipe", fs.openSync(`${outer}/store`), fs.openSync(`${outer}/store/.mmapfs`)];
  const { stdout, stderr } = await run([process.execPath, `${ROOT}/tests/programs/fuzz_decoder.js`], { stdio });
  t.equal(stderr.slice(0, 2000), "");
  const { ok, refused, faults } = JSON.parse(stdout);
  t.same([ok > 1000, refused > 1000, faults, fs.readdirSync(outer)], [true, true, 0, ["store"]]);
});

test("replies have the kernel's layout, byte for byte", (t) => {
  const reply = new Reply(new Uint8Array(256));
  const hex = () => Buffer.from(reply.buffer.subarray(0, reply.length)).toString("hex");
  reply.start().openOut({ handle: 2, mode: 1, backingId: 7, keepsCache: false });
  reply.finish(0x1_0000_0005, 0);
  t.equal(hex(), "20000000" + "00000000" + "0500000001000000" + "0200000000000000" + "a1000000" + "07000000");
  reply.finish(6, -2);
  t.equal(hex(), "10000000" + "feffffff" + "0600000000000000");
  reply.start().dirents(
    [{ ino: 3, cookie: 4, name: "ab", type: 0o100000 }, { ino: 5, cookie: 6, name: "c", type: 0 }],
    63,
  );
  reply.finish(1, 0);
  t.equal(hex().slice(32), "0300000000000000" + "0400000000000000" + "02000000" + "08000000" + "6162000000000000");
});

test("any bytes make the round trip as a name", (t) => {
  const { below, pick } = seeded(3);
  const pieces = [
    [0x41],
    [0xc3, 0xa9],
    [0xc3],
    [0x80],
    [0xed, 0xb2, 0x80],
    [0xf0, 0x9f, 0x92, 0x80],
    [0xf0, 0x9f],
    [0xff],
    [0xc0, 0xaf],
    [0xef, 0xbb, 0xbf],
  ];
  const names = Array.from(
    { length: 3000 },
    () => Uint8Array.from(Array.from({ length: below(6) }, () => pick(pieces)).flat()),
  );
  t.same(names.filter((name) => Buffer.compare(encode(decode(name)), name) !== 0), []);
});

for (const profile of ["linux", "qnx", "riscos", "darwin"]) {
  mountTest(`malformed messages from a client get an error, and the server lives: ${profile}`, async (t) => {
    const { directory, stats, poolInfo, child } = await mountFor(t, [
      "-o",
      `profile=${profile},size=8M,pool=ram=1M,pool=ram/dma=64K`,
    ]);
    fs.writeFileSync(`${directory}/a`, Buffer.alloc(8192));
    const open = (name) => fs.openSync(`${directory}/${name}`, name.endsWith("call") ? "r" : "r+");
    const fds = ["a", ".mmapfs/pools/ram/mem", ".mmapfs/pools/ram/dma/mem", ...Array(20).fill(".mmapfs/call")].map(
      open,
    );
    const { below, pick, chance, bytes } = seeded(profile.length);
    const word = () =>
      pick([
        0n,
        0n,
        1n,
        1n,
        2n,
        3n,
        4096n,
        8192n,
        -1n,
        -4096n,
        2n ** 31n,
        2n ** 53n,
        2n ** 63n - 1n,
        -(2n ** 63n),
        BigInt(below(2 ** 32)),
      ]);
    const holds = [{}];
    const totals = { granted: 0, refused: 0 };
    for (let round = 0; round < 8000; round++) {
      const words = Object.fromEntries(
        Object.keys(decodeQuestion(encodeQuestion({}))).map((name) => [name, chance(0.4) ? word() : 0n]),
      );
      const sound = chance(0.5) ? { op: OP.MAP, prot: 3, flags: 1, ...pick(holds) } : {};
      const message = chance(0.05)
        ? bytes(1024)
        : encodeQuestion({ ...words, version: 1, op: below(14), socket: 0, ...sound });
      const answer = attempt(() =>
          ioctl(chance(0.7) ? fds[below(3)] : pick(fds), CALL_IOCTL, message), "EPROTO") === undefined
        ? undefined
        : decodeAnswer(message);
      if (answer?.secret) holds.push({ hold: answer.hold, secret: answer.secret });
      totals[answer?.status === STATUS.ALLOWED ? "granted" : "refused"]++;
    }
    t.equal(
      outcome(() => ioctl(fds[0], CALL_IOCTL + (1 << 16), new Uint8Array(2048))),
      "ENOTTY",
      "a message of another size",
    );
    fds.forEach((fd) => fs.closeSync(fd));
    t.ok(totals.granted > 100 && totals.refused > 100);
    t.match([stats().counters, poolInfo("ram"), child.output.stderr], [
      { faults: 0, starts: 1 },
      { free: 2 ** 20 },
      /^$/,
    ]);
  });
}
