/** The directory of a `run` under the preload driver stays secret, and goes only when it is no longer used. */
import * as fs from "node:fs";
import { inContainer } from "../support/containers.js";
import { mountTest } from "../support/harness.js";
import { BOB, isRunning, MMAPFS, output, run, scratch, start, until } from "../support/processes.js";

const shell = async (script) => [...await inContainer(), MMAPFS, "run", "--quiet", "--", "sh", "-c", script];
/** A process that outlives COMMAND. It reads the object once the fifo `go` is written. */
const LEFTOVER = "setsid -f sh -c 'read _ <go; cat /dev/shm/a >new; mv new seen' </dev/null >/dev/null 2>&1";

async function seenByLeftover(cwd) {
  fs.writeFileSync(`${cwd}/go`, "\n");
  await until(() => fs.existsSync(`${cwd}/seen`));
  return fs.readFileSync(`${cwd}/seen`, "utf8");
}

const emptied = (directory) => until(() => !fs.readdirSync(directory).some((name) => name.startsWith(".mmapfs-run-")));

async function mounted(t, command) {
  const directory = scratch();
  await output([...command, directory]);
  t.teardown(() => run(["umount", "--lazy", directory]));
  return directory;
}

mountTest("another user cannot learn its name from the processes that serve it", async (t) => {
  const [TMPDIR, cwd] = [scratch(), scratch()];
  const path = await output(await shell(`echo kept >/dev/shm/a; mkfifo go; ${LEFTOVER}; echo $MMAPFS_RUN`), {
    cwd,
    env: { TMPDIR },
  });
  const readable = "cat /proc/[0-9]*/cmdline /proc/[0-9]*/environ /proc/net/unix /proc/locks; ls -lR /proc/[0-9]*/fd";
  const { stdout } = await run(["sh", "-c", readable], { user: BOB });
  t.same([stdout.includes("daemon_main"), stdout.includes(path.split("/").at(-1))], [true, false]);
  t.equal(await seenByLeftover(cwd), "kept\n");
  await emptied(TMPDIR);
});

mountTest("with TMPDIR full, a process that is left behind changes no status, and the directory goes", async (t) => {
  const [TMPDIR, cwd] = [await mounted(t, ["mount", "-t", "tmpfs", "-o", "size=1M", "small"]), scratch()];
  const script = `echo kept >/dev/shm/a; cat /dev/zero >/dev/shm/filler 2>/dev/null; mkfifo go; ${LEFTOVER}`;
  t.match(await run(await shell(script), { cwd, env: { TMPDIR } }), { code: 0, stderr: /^$/ });
  t.equal(await seenByLeftover(cwd), "kept\n");
  await emptied(TMPDIR);
});

// Each view of bindfs has its own locks on directories, as each client of NFS has.
mountTest("a run that cannot see another's lock leaves its directory alone", { needs: ["bindfs"] }, async (t) => {
  const shared = scratch();
  const views = [await mounted(t, ["bindfs", shared]), await mounted(t, ["bindfs", shared]), shared];
  const runIn = async (TMPDIR) => output(await shell("true"), { env: { TMPDIR } });
  for (const TMPDIR of [views[0], shared]) {
    const live = start(await shell("echo kept >/dev/shm/a; echo $PPID; read _; cat /dev/shm/a; read _"), {
      env: { TMPDIR },
    });
    t.teardown(() => live.kill("SIGKILL"));
    const keeper = Number(await until(() => live.output.stdout));
    for (const view of views) await runIn(view);
    live.stdin.write("\n");
    await until(() => /kept/.test(live.output.stdout) || live.output.stderr);
    t.equal(live.output.stderr, "");
    live.kill("SIGKILL");
    await until(() => !isRunning(live.pid) && !isRunning(keeper));
    const objects = () => fs.readdirSync(shared, { recursive: true }).filter((path) => path.endsWith("/a")).length;
    const before = objects();
    await runIn(TMPDIR);
    t.same([before, objects()], [1, 0], "one that can see it removes what a killed run left");
  }
});
