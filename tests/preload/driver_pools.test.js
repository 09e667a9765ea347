/** What is particular to pools under the preload driver. pools.test.js and qnx.test.js have the contract. */
import * as fs from "node:fs";
import { BOARD } from "../../dist/shm/protocol/messages.js";
import { SHMCTL } from "../../dist/vm/rules/constants.js";
import { mountTest } from "../support/harness.js";
import { placeFor, PRELOADED, preloadedRun } from "../support/places.js";
import { ALLOCATE, ANON, FIXED, MiB, O, PAGE, PRIVATE, probeFor, READ, RW, SHARED, verdict } from "../support/probe.js";
import {
  ALICE,
  compile,
  isRunning,
  MMAPFS,
  output,
  PYTHON,
  quoted,
  ROOT,
  run,
  scratch,
  until,
} from "../support/processes.js";
import { needsOf, RUNTIMES } from "../support/runtimes.js";

const CONTAINER = "preload driver, no root";
const parentOf = (pid) => Number(/^PPid:\s*(\d+)/m.exec(fs.readFileSync(`/proc/${pid}/status`, "utf8"))[1]);
const NESTED = "/dev/shm/.mmapfs/pools/ram/b/mem";

/** Makes objects until one has the same slot on the board as that pool, and gives its name. */
function sharingSlotOfNested(directory) {
  const slotOf = (path) =>
    fs.statSync(path.replace("/dev/shm", () => directory), { bigint: true }).ino % BigInt(BOARD.slots);
  for (let name = 0;; name++) {
    fs.closeSync(fs.openSync(`${directory}/${name}`, "w"));
    fs.chownSync(`${directory}/${name}`, ALICE, ALICE);
    if (slotOf(`/dev/shm/${name}`) === slotOf(NESTED)) return name;
  }
}

const manyBlocks = () => compile("tests/programs/many_blocks.c", "typed");

mountTest("every page is free at once when more holds end than inotify can queue", { isSlow: true }, async (t) => {
  const count = 20_000;
  t.ok(count > Number(fs.readFileSync("/proc/sys/fs/inotify/max_queued_events", "utf8")), "they overflow its queue");
  t.equal(
    await output([...await preloadedRun(CONTAINER, ["--pool", "ram=80M"]), await manyBlocks(), count]),
    "all, 1 held",
  );
});

for (
  const [limit, value, outcome] of [["watches", 10, { stdout: "ENOMEM, 1 held\n" }], ["instances", 0, { code: 2 }]]
) {
  mountTest(`the kernel's limit on inotify ${limit} is named, once`, async (t) => {
    // The limit is that of a user namespace of its own.
    const limited = [
      "unshare",
      "--user",
      "--map-root-user",
      "--mount",
      "sh",
      "-ec",
      `echo ${value} >/proc/sys/user/max_inotify_${limit}; exec "$@"`,
      "sh",
    ];
    const command = [MMAPFS, "run", "--driver", "preload", "--pool", "ram=1M", "--", await manyBlocks(), 20];
    const stderr = new RegExp(`^mmapfs: Cannot map a pool: .*raise fs.inotify.max_user_${limit}\\n$`);
    t.match(await run([...limited, ...command]), { ...outcome, stderr });
  });
}

for (const where of Object.keys(PRELOADED)) {
  mountTest(`blocks, handles and a live qshrmemctl pass to the daemon when COMMAND ends: ${where}`, async (t) => {
    // COMMAND leaves the probe behind, and ends when it is killed.
    const leaving = ["sh", "-c", 'exec 3<&0; "$@" <&3 3<&- & exec sleep 200 <&- >&- 2>&-', "sh"];
    // Node closes the streams of a child that has ended.
    const outliving = ["sh", "-c", '"$@" | cat', "sh"];
    const options = ["--pool", "ram=64K", "--pool", "ram/b=32K", "-o", "freeze=grow-only"];
    const p = await probeFor(t, {
      kind: "typed",
      prefix: [...outliving, ...await preloadedRun(where, options), ...leaving],
    });
    const [pool, placed] = [await p.typed("b", O.RDWR, ALLOCATE), await p.shm_open("SHM_ANON", O.RDWR)];
    const [block, mapped] = [await p.map(pool, 2 * PAGE), await p.make("/dev/shm/mapped", PAGE)];
    await p.shm_ctl(placed, SHMCTL.ANON | SHMCTL.TYMEM, pool, PAGE);
    const inPlaced = await p.map(placed, PAGE);
    await p.store(inPlaced, 4);
    await p.munmap(inPlaced, PAGE);
    await p.map(mapped, PAGE);
    const handle = await p.create_handle(placed, await p.pid(), O.RDWR, 0);
    await p.close(placed);
    t.equal(await p.system(`${quoted(MMAPFS)} set /dev/shm qshrmemctl=0`), 0);
    const command = parentOf(await p.pid());
    const running = parentOf(parentOf(command));
    process.kill(command, "SIGKILL");
    await until(() => !isRunning(running), "run to end");

    t.same([await p.info(pool), await p.ftruncate(mapped, 0), await p.map(pool, PAGE)], [5 * PAGE, "EPERM", "EACCES"]);
    const opened = await p.open_handle(handle, O.RDWR);
    t.same(await p.pread(opened, 0, 1), [1, 4]);
    await p.close(opened);
    await p.munmap(block, PAGE);
    t.same([await p.info(pool), verdict(await p.map(await p.typed("b|ram", O.RDONLY, 0), PAGE, READ))], [
      7 * PAGE,
      "ok",
    ]);
  });
}

mountTest("once run has gone, a pool cannot be mapped, and one process says that the rules are off", async (t) => {
  const { child, client } = await placeFor(t, CONTAINER, ["--pool", "ram=64K", "-o", "freeze=first-map"]);
  const [first, second] = [await client(), await client()];
  const [pool, fd] = [await first.typed("ram", O.RDWR, ALLOCATE), await first.make("/dev/shm/a", PAGE)];
  await first.map(fd, PAGE);
  await second.pid();
  child.kill("SIGKILL");
  await child.ended;
  const byOffset = await first.open("/dev/shm/.mmapfs/pools/ram/mem", O.RDWR);
  t.same([await first.map(pool, PAGE), await first.map(byOffset, PAGE), await first.ftruncate(fd, 0)], [
    "ENODEV",
    "ENODEV",
    0,
  ]);
  t.equal(verdict(await second.map(await second.make("/dev/shm/b", PAGE), PAGE)), "ok");
  t.match((await first.end()).stderr, /^mmapfs: `run` cannot be asked, so no rule but reserve applies[^\n]*\n$/);
  t.equal((await second.end()).stderr, "");
});

mountTest("an object that shares a nested pool's slot on the board still works then", async (t) => {
  const { child, client, directory } = await placeFor(t, CONTAINER, ["--pool", "ram=64K", "--pool", "ram/b=32K"]);
  const p = await client();
  const name = sharingSlotOfNested(directory);
  // It has a size and no page, as a nested pool's file has.
  fs.truncateSync(`${directory}/${name}`, PAGE);
  const fd = await p.open(`/dev/shm/${name}`, O.RDWR);
  child.kill("SIGKILL");
  await child.ended;
  t.same([await p.pwrite(fd, 0, 7, 1), await p.pread(fd, 0, 1), await p.load(await p.map(fd, PAGE))], [1, [1, 7], 7]);
  const nested = await p.open(NESTED, O.RDWR);
  t.same([await p.map(nested, PAGE), await p.pread(nested, 0, 1)], ["ENODEV", "EIO"]);
});

mountTest("so does its reservation, which fails before MAP_FIXED has replaced anything", async (t) => {
  const options = ["--pool", "ram=64K", "--pool", "ram/b=32K", "-o", "size=1M"];
  const { client, directory } = await placeFor(t, "preload driver, tmpfs", options);
  const [p, name] = [await client(), sharingSlotOfNested(directory)];
  fs.truncateSync(`${directory}/${name}`, 2 * MiB);
  const [fd, earlier] = [await p.open(`/dev/shm/${name}`, O.RDWR), await p.map(-1, 2 * MiB, RW, PRIVATE | ANON)];
  await p.store(earlier, 7);
  t.same([await p.mmap(earlier, 2 * MiB, RW, SHARED | FIXED, fd, 0), await p.load(earlier)], ["ENOMEM", 7]);
});

for (const where of Object.keys(PRELOADED)) {
  mountTest(`a copy of a nested pool has its bytes, and a stream is refused: ${where}`, async (t) => {
    const script = `cd "$(mktemp -d)"; yes | head -c 32K >right; dd if=right of=${NESTED} conv=notrunc status=none
      cp ${NESTED} by-cp; cat ${NESTED} >by-cat; cp ${NESTED} /dev/shm/beside
      ${PYTHON} -c 'import shutil; shutil.copyfile("${NESTED}", "by-sendfile")'
      ${quoted(process.execPath)} -e 'fs.copyFileSync("${NESTED}", "by-syscall")'
      for copy in by-* /dev/shm/beside; do cmp right $copy; done; rm -r "$PWD"; cd /
      ! od ${NESTED}; ! sort ${NESTED}; ! uniq ${NESTED}`;
    const prefix = await preloadedRun(where, ["--pool", "ram=64K", "--pool", "ram/b=32K"]);
    const stderr = /^(\w+: .*mem: Operation not supported\n){3}$/;
    t.match(await run([...prefix, "sh", "-ec", script]), { code: 0, stdout: /^$/, stderr });
  });
}

mountTest("the warning is never written into an object which has taken the place of standard error", async (t) => {
  const { child, client } = await placeFor(t, CONTAINER, ["-o", "freeze=first-map"]);
  const p = await client();
  await p.close(2);
  const fd = await p.make("/dev/shm/a", PAGE);
  child.kill("SIGKILL");
  await child.ended;
  t.same([fd, await p.ftruncate(fd, 2 * PAGE), await p.pread(fd, 0, 8)], [2, 0, [8, 0]]);
});

mountTest("with no rule on, nothing is said", async (t) => {
  const { child, client } = await placeFor(t, CONTAINER, []);
  const p = await client();
  await p.pid();
  child.kill("SIGKILL");
  await child.ended;
  t.equal(await p.ftruncate(await p.make("/dev/shm/a", PAGE), 2 ** 50), "ENOSPC");
  t.equal((await p.end()).stderr, "");
});

mountTest("questions wait while too many descriptors are on their way", async (t) => {
  const { child, client } = await placeFor(t, CONTAINER, ["--pool", "ram=64K"]);
  const probes = await Promise.all(Array.from({ length: 6 }, () => client()));
  const pools = [];
  for (const p of probes) {
    pools.push(await p.typed("ram", O.RDWR, ALLOCATE));
    await p.map(pools.at(-1), PAGE);
    await p.limit_descriptors(8);
  }
  // Each question has three, and they stay in the socket of a stopped run.
  child.kill("SIGSTOP");
  const blocks = probes.map((p, index) => p.map(pools[index], PAGE));
  await until(() => probes.some((p) => fs.readFileSync(`/proc/${p.child.pid}/wchan`, "utf8").includes("nanosleep")));
  child.kill("SIGCONT");
  t.same((await Promise.all(blocks)).map(verdict), Array(6).fill("ok"));
  t.equal(await probes[0].info(pools[0]), 4 * PAGE);
});

mountTest("a lack of descriptors spends no handle, and leaves run able to answer", async (t) => {
  const limited = [
    "prlimit",
    "--nofile=128",
    MMAPFS,
    "run",
    "--driver",
    "preload",
    "--pool",
    "a=4K",
    "--pool",
    "b=4K",
    "--",
  ];
  const p = await probeFor(t, { kind: "typed", prefix: limited });
  const [fd, pool] = [await p.shm_open("SHM_ANON", O.RDWR), await p.typed("a", O.RDWR, ALLOCATE)];
  const handle = await p.create_handle(fd, await p.pid(), O.RDWR, 0);
  const answers = new Set();
  for (let bits = 128; bits < 256; bits++) {
    const opened = await p.typed([...bits.toString(2)].map((bit) => "ab"[bit]).join("|"), O.RDWR, 0);
    answers.add(verdict(opened) === "ok" ? verdict(await p.close(opened)) : opened);
  }
  t.same([[...answers], verdict(await p.map(pool, PAGE))], [["ok", "ENFILE"], "ok"]);
  const fillers = [await p.dup(0), await p.dup(0), await p.dup(0)];
  await p.limit_descriptors(fillers.at(-1) + 2);
  t.equal(await p.open_handle(handle, O.RDWR), "EMFILE");
  for (const filler of fillers) await p.close(filler);
  t.equal(await p.open_handle(handle, O.RDWR), fillers[0]);
});

mountTest("a pool that cannot be made is refused with the cause, and nothing is left", async (t) => {
  const TMPDIR = scratch();
  const refusal = async (...options) => {
    const { code, stderr } = await run([MMAPFS, "run", "--driver", "preload", ...options, "--", "true"], {
      env: { TMPDIR },
    });
    return code === 1 && stderr;
  };
  t.match(
    await refusal("--pool", "ram=1M", "--backing", scratch()),
    /^mmapfs: Cannot use pools and backing .*TMPDIR\n$/,
  );
  t.match(await refusal("--pool", "ram=1M", "-o", "ro"), /^mmapfs: Cannot make the pools: .*leave out ro.*\n$/);
  t.match(await refusal("--pool", "ram=1T", "-o", "size=none"), /^mmapfs: Cannot reserve 1 TiB for pool ram: .*\n$/);
  t.same(fs.readdirSync(TMPDIR), []);
});

for (const [runtime, command] of Object.entries(RUNTIMES)) {
  mountTest(
    `TypedMemory works in a container, and shares with C: ${runtime}`,
    { needs: needsOf(runtime) },
    async (t) => {
      const { prefix, client } = await placeFor(t, CONTAINER, ["--pool", "ram=256K", "--pool", "ram/b=64K"]);
      const home = ["env", `HOME=${scratch(ALICE)}`];
      t.equal(await output([...prefix(), ...home, ...command(`${ROOT}/tests/programs/pool_client.js`)]), "done");
      const p = await client();
      const fd = await p.typed("ram", O.RDWR, 0);
      t.same([await p.info(fd), await p.load(await p.map(fd, PAGE, READ, SHARED, 16 * PAGE))], [64 * PAGE, 7]);
    },
  );
}
