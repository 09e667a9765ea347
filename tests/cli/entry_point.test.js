/** `run` as the entry point of an application's container. */
import { once } from "node:events";
import * as fs from "node:fs";
import { inContainer, withoutFuse } from "../support/containers.js";
import { mountTest } from "../support/harness.js";
import { inNamespace } from "../support/mounts.js";
import {
  ALICE,
  isRunning,
  MMAPFS,
  output,
  PYTHON,
  quoted,
  ROOT,
  run,
  scratch,
  start,
  until,
} from "../support/processes.js";
import { terminalFor } from "../support/terminal.js";

const COMMANDS = { Deno: MMAPFS, Node: `${ROOT}/dist/cli/main.js` };
const DRIVERS = [
  ["native", () => [], MMAPFS],
  ["preload", inContainer, MMAPFS],
  ["preload, on Node", inContainer, COMMANDS.Node],
];
/** It tidies up before it stops, as top does. */
const STOPS_ITSELF = `import os, signal, sys
signal.signal(signal.SIGTSTP, lambda *_: os.kill(os.getpid(), signal.SIGSTOP))
print("job", os.getpid())
for line in sys.stdin: print("got", line)`;
const isStopped = (pid) => /^State:\s*T/m.test(fs.readFileSync(`/proc/${pid}/status`, "utf8"));

for (const [runtime, mmapfs] of Object.entries(COMMANDS)) {
  mountTest(`NODE_OPTIONS acts on COMMAND alone: ${runtime}`, async (t) => {
    const hook = `${scratch()}/hook.cjs`;
    fs.writeFileSync(hook, 'console.log("hooked");');
    for (const prefix of [[], await inContainer()]) {
      const command = [...prefix, mmapfs, "run", "--", process.execPath, "-p", "process.env.NODE_OPTIONS"];
      t.equal(await output(command, { env: { NODE_OPTIONS: `--require ${hook}` } }), `hooked\n--require ${hook}`);
      const crowded = { NODE_OPTIONS: `--require ${hook}`, FILLER: "x".repeat(100_000) };
      t.equal(await output(command, { env: crowded }), `hooked\n--require ${hook}`, "also in a large environment");
    }
  });

  mountTest(`signals still pass once the runtime has settled: ${runtime}`, async (t) => {
    const signals = ["HUP", "INT", "QUIT", "USR1", "USR2", "ABRT", "URG", "XCPU", "VTALRM", "PROF", "IO", "TERM"];
    const traps = signals.map((name) => `trap 'sleep 0.1; echo ${name}' ${name}`).join("; ");
    const script = `${traps}; sleep 1.5; echo up; until [ -e done ]; do sleep 0.05; done`;
    for (const words of [["run", "--driver", "preload"], ["run"], ["check", "--output", "report"]]) {
      const cwd = scratch();
      const child = start([mmapfs, ...words, "--", "sh", "-c", script], { cwd });
      t.teardown(() => child.kill("SIGKILL"));
      await until(() => child.output.stdout);
      for (const name of signals) {
        child.kill(`SIG${name}`);
        await until(() => child.output.stdout.includes(name));
      }
      fs.writeFileSync(`${cwd}/done`, "");
      t.match(await child.ended, { code: 0, stdout: `up\n${signals.join("\n")}\n` });
    }
  });

  mountTest(`arguments that are not UTF-8 arrive as they are: ${runtime}`, async (t) => {
    const script = `"$@" printf '[%s]' "$(printf 'caf\\351')" '' \u00e9 '' | od -An -tx1`;
    t.equal(await output(["sh", "-c", script, "sh", mmapfs, "run", "--"]), await output(["sh", "-c", script]));
  });

  mountTest(`a queued signal keeps its value: ${runtime}`, async (t) => {
    const receiver = `import signal
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR2]); print("up", flush=True)
print(signal.sigwaitinfo([signal.SIGUSR2]).si_status)`;
    const child = start([mmapfs, "run", "--", PYTHON, "-c", receiver]);
    t.teardown(() => child.kill("SIGKILL"));
    await until(() => child.output.stdout);
    await output([PYTHON, "-c", `import ctypes, signal; ctypes.CDLL(None).sigqueue(${child.pid}, signal.SIGUSR2, 42)`]);
    t.equal((await child.ended).stdout, "up\n42\n", "the value lies where a child's status would");
  });

  mountTest(`COMMAND gets every message of a parent Node: ${runtime}`, async (t) => {
    const counter = 'let n = 0; process.send("up"); process.on("message", () => ++n === 20 && process.exit(7))';
    const child = start([mmapfs, "run", "--", process.execPath, "-e", counter], {
      stdio: ["pipe", "pipe", "pipe", "ipc"],
    });
    t.teardown(() => child.kill("SIGKILL"));
    await once(child, "message");
    for (let n = 0; n < 20; n++) await new Promise((sent) => child.send(n, sent));
    await until(() => child.exitCode !== null);
    t.equal(child.exitCode, 7);
  });

  mountTest(`COMMAND has the descriptors that its caller passed, and no others: ${runtime}`, async (t) => {
    const passing = ["sh", "-c", 'exec "$@" 3>&1 9</dev/null', "sh"];
    const list = ["sh", "-c", "echo passed >&3; ls /proc/$$/fd; true"];
    const right = await output([...passing, ...list]);
    t.match(right, /^passed\n[^]*^9$/m);
    for (const how of [{}, { user: ALICE }]) {
      for (const driver of ["native", "preload"]) {
        t.equal(
          await output([...passing, mmapfs, "run", "--driver", driver, "--", ...list], how),
          right,
        );
      }
    }
  });
}

for (const [driver, prefixOf, mmapfs] of DRIVERS) {
  const shell = async (script) => [...await prefixOf(), mmapfs, "run", "--quiet", "--", "sh", "-c", script];

  mountTest(`a COMMAND that catches the signals of job control gets them, and run goes on: ${driver}`, async (t) => {
    const signals = ["TSTP", "TTIN", "TTOU"];
    const traps = signals.map((name) => `trap 'echo ${name}' ${name}`).join("; ");
    const child = start(await shell(`${traps}; trap 'exit 3' TERM; echo up; while :; do sleep 0.05; done`));
    t.teardown(() => child.kill("SIGKILL"));
    await until(() => child.output.stdout);
    for (const name of signals) {
      child.kill(`SIG${name}`);
      await until(() => child.output.stdout.includes(name));
    }
    child.kill("SIGTERM");
    t.match(await child.ended, { code: 3, stdout: "up\nTSTP\nTTIN\nTTOU\n" });
  });

  mountTest(
    `the terminal's keys reach a COMMAND that has made its own group: ${driver}`,
    { needs: ["tmux"] },
    async (t) => {
      const job = `${scratch()}/job`;
      fs.writeFileSync(
        job,
        `exec ${(await shell("exec timeout 99 sh -c 'echo job $$; exec sleep 99'")).map(quoted).join(" ")}`,
      );
      const terminal = await terminalFor(t, ["env", "PS1=$ ", "HISTFILE=/dev/null", "bash", "--norc"]);
      await terminal.type(`sh ${job}`, "Enter");
      const own = /job (\d+)/.exec(await terminal.shows(/job \d+/))[1];
      await terminal.type("C-z");
      await terminal.shows(/Stopped/);
      await terminal.type("fg", "Enter");
      await until(() => !isStopped(own));
      await terminal.type("C-c");
      t.ok(await until(() => !isRunning(own)));
    },
  );

  mountTest(`with no shell above it, Ctrl-Z does nothing: ${driver}`, { needs: ["tmux"] }, async (t) => {
    const terminal = await terminalFor(t, await shell('echo up; read -r line; echo "got $line"'));
    await terminal.shows(/up/);
    await terminal.type("C-z");
    await terminal.type("it", "Enter");
    t.ok(await terminal.shows(/got it[^]*ended with 0/));
  });

  mountTest(
    `under a shell, Ctrl-Z and kill stop the job, and fg resumes it: ${driver}`,
    { needs: ["tmux"] },
    async (t) => {
      const job = `${scratch()}/job`;
      const command = await shell(`exec ${PYTHON} -uc '${STOPS_ITSELF}'`);
      fs.writeFileSync(job, `exec ${command.map(quoted).join(" ")}`);
      const terminal = await terminalFor(t, ["env", "PS1=$ ", "HISTFILE=/dev/null", "bash", "--norc"]);
      await terminal.type(`sh -c 'echo "run $$"; . ${job}'`, "Enter");
      const [, running, own] = /run (\d+)[^]*job (\d+)/.exec(await terminal.shows(/job \d+/)).map(Number);
      for (const [round, stop] of [() => terminal.type("C-z"), () => process.kill(running, "SIGTSTP")].entries()) {
        await stop();
        await terminal.shows(new RegExp(`(Stopped[^]*){${round + 1}}`));
        await until(() => isStopped(own));
        await terminal.type("fg", "Enter");
        await until(() => !isStopped(own));
        await terminal.type(`line${round}`, "Enter");
        t.ok(await terminal.shows(new RegExp(`got line${round}`)));
      }
    },
  );
}

mountTest(
  "a job that was stopped has its answers once COMMAND alone goes on, and ends when that is killed",
  async (t) => {
    const command = [...await inContainer(), MMAPFS, "run", "--quiet", "-o", "freeze=grow-only", "--", "sh", "-c"];
    const script = "echo $$; while read -r size; do truncate -s $size /dev/shm/a; echo sized; done";
    // A process group of its own, below a parent in the same session, as a shell makes.
    const asJob = `import subprocess, sys
job = subprocess.Popen(sys.argv[1:], process_group=0)
print(job.pid, flush=True)
print("ended", job.wait())`;
    const child = start([PYTHON, "-c", asJob, ...command, script]);
    const [, running, own] = (await until(() => /^(\d+)\n(\d+)\n/.exec(child.output.stdout))).map(Number);
    t.teardown(() => isRunning(running) && process.kill(running, "SIGKILL"));
    const stop = () => process.kill(running, "SIGTSTP") && until(() => isStopped(running) && isStopped(own));
    await stop();
    process.kill(own, "SIGCONT");
    child.stdin.write("1M\n");
    t.ok(await until(() => child.output.stdout.includes("sized")));
    await stop();
    process.kill(own, "SIGKILL");
    t.match((await child.ended).stdout, /ended -9\n$/);
  },
);

mountTest("emptying /tmp by a pattern leaves /dev/shm, and the preload library", { isSlow: true }, async (t) => {
  // No other cache can be used, so the library is kept in /tmp too.
  const own = inNamespace(`mount --bind ${quoted(ROOT)} /mnt; mount -t tmpfs tmp /tmp`);
  const unprivileged = ["setpriv", "--bounding-set=-sys_admin", "--inh-caps=-all"];
  const script = "echo kept >/dev/shm/a; rm -rf /tmp/*; cat /dev/shm/a; echo $LD_PRELOAD $MMAPFS_DIRECTORY";
  const env = { HOME: undefined, TMPDIR: undefined, XDG_CACHE_HOME: "/proc", DENO_DIR: "/tmp/deno" };
  const command = [
    ...withoutFuse(),
    ...own,
    ...unprivileged,
    "/mnt/scripts/mmapfs",
    "run",
    "--quiet",
    "--",
    "sh",
    "-c",
    script,
  ];
  t.match(await run(command, { env }), { code: 0, stdout: /^kept\n\/tmp\/\S+ \/tmp\/\S+\n$/, stderr: /^$/ });
});

mountTest("the start-up line says what is wrong with TMPDIR, and a failure gives the cure that fits", async (t) => {
  const TMPDIR = scratch();
  const under = async (mount, ...command) =>
    run([...inNamespace(mount), ...await inContainer({ shm: "size=64M" }), MMAPFS, ...command], { env: { TMPDIR } });
  const tmpfs = (options) => `mount -t tmpfs -o ${options} tmp ${TMPDIR}`;
  const fill = ["run", "--", "truncate", "-s", "20M", "/dev/shm/a"];
  for (const size of ["1G", 0]) t.notMatch((await under(tmpfs(`size=${size}`), ...fill)).stderr, /disk|less/);
  const full = `${tmpfs("size=4k")}; echo >${TMPDIR}/filler`;
  t.match(await under(full, ...fill), { code: 1, stderr: /^mmapfs: .*it is full.*\n$/ });
  t.match(await under(`mount --bind /var/tmp ${TMPDIR}`, ...fill), {
    code: 0,
    stderr: /on a disk.*set TMPDIR to a tmpfs/,
  });
  t.match(await under(tmpfs("size=8M"), ...fill), {
    code: 1,
    stderr: /less than the old one[^]*ENOSPC.*reserve=off, or set TMPDIR to a larger filesystem\n$/,
  });
  const cure = /read-only; mount a volume.*outside \/dev\/shm/;
  t.match(await under(tmpfs("ro"), ...fill), { code: 1, stderr: cure });
  t.match((await under(tmpfs("ro"), "doctor")).stdout.split("\n")[0], cure);
});
