/** `run` with the preload driver: how it is chosen, where the objects are, and what is left afterwards. */
import * as fs from "node:fs";
import { becoming, inContainer, withoutFuse } from "../support/containers.js";
import { mountTest } from "../support/harness.js";
import { installed } from "../support/installs.js";
import { inNamespace } from "../support/mounts.js";
import { blocks, read } from "../support/pages.js";
import {
  ALICE,
  BOB,
  compile,
  isRunning,
  MMAPFS,
  NODE_MMAPFS,
  output,
  PYTHON,
  run,
  scratch,
  start,
  until,
} from "../support/processes.js";
import { agreesWithTmpfs } from "../support/tmpfs_checks.js";

const SHELL = ["--", "sh", "-c"];
const TYPE = "stat -fc %T /dev/shm";

/** A TMPDIR for anyone, which must be empty again when the test ends. */
function temporary(t, user) {
  const TMPDIR = scratch();
  fs.chmodSync(TMPDIR, 0o1777);
  t.teardown(() => until(() => fs.readdirSync(TMPDIR).length === 0, "TMPDIR to be empty"));
  return { TMPDIR, HOME: scratch(user) };
}

for (const user of [undefined, ALICE]) {
  const who = user ?? "root";

  mountTest(`the driver is chosen only where FUSE cannot be used, and says so: ${who}`, async (t) => {
    const env = temporary(t, user);
    const under = (prefix, ...args) => run([...prefix, MMAPFS, "run", ...args], { env });
    const [plain, noFuse, confined] = [
      becoming(user),
      [...withoutFuse(), ...becoming(user)],
      await inContainer({ user }),
    ];
    t.match(await under(plain, ...SHELL, TYPE), { stdout: /^fuse/, stderr: /^$/ });
    t.match(
      await under(
        plain,
        "--driver",
        "preload",
        "-o",
        "size=3M",
        ...SHELL,
        `stat -fc '%T %b' /dev/shm; ls -A /dev/shm; id -u`,
      ),
      {
        stdout: new RegExp(`^tmpfs 768\\n${user ?? 0}\\n$`),
        stderr: /^$/,
      },
    );
    t.match(await under(noFuse, ...SHELL, TYPE), {
      stdout: "tmpfs\n",
      stderr: /^mmapfs: \/dev\/fuse .* a tmpfs of .*glibc\n$/,
    });
    t.match(await under(confined, ...SHELL, "echo x >/dev/shm/a; cat /dev/shm/a; exit 7"), {
      code: 7,
      stdout: "x\n",
      stderr: new RegExp(
        `^mmapfs: nothing can be mounted here, so /dev/shm is the directory ${env.TMPDIR}/.*size is not enforced\\n$`,
      ),
    });
    t.match(await under(confined, "--quiet", "--", "/no-such"), {
      code: 127,
      stderr: /^mmapfs: Cannot run \/no-such: .*\n$/,
    });
    t.match(await under(confined, "--quiet", ...SHELL, "kill -SEGV $$"), { signal: "SIGSEGV", stderr: /^$/ });
    t.match(await under(confined, "--driver", "native", "--", "true"), { code: 1, stderr: /--cap-add SYS_ADMIN\n$/ });
    if (user) t.match(await under(noFuse, "--quiet", ...SHELL, "grep CapEff /proc/self/status"), { stdout: /\t0+\n$/ });
  });

  mountTest(`its tmpfs answers as tmpfs does: ${who}`, { isSlow: true }, async (t) => {
    const prefix = (reserve) => [MMAPFS, "run", "--driver", "preload", "-o", `reserve=${reserve}`, "--"];
    const tags = user ? ["preload, without root"] : [];
    await agreesWithTmpfs(t, tags, "/dev/shm", { prefix: prefix("off"), user });
    await agreesWithTmpfs(t, [...tags, "preload, reserve=on"], "/dev/shm", { prefix: prefix("on"), user });
  });

  mountTest(`every call on a path reaches the directory: ${who}`, async (t) => {
    const env = temporary(t, user);
    for (const [shm, ...flags] of [["size=4k,ro,noexec"], [null, "-D_FORTIFY_SOURCE=2", "-D_FILE_OFFSET_BITS=64"]]) {
      const program = await compile("tests/programs/path_calls.c", "plain", flags);
      const right = await output([...withoutFuse("mode=1777"), ...becoming(user), program]);
      t.match(right, /\n\/dev\/shm\/d\/a\n\/dev\/shm\/d\/a$/, "it gets to its end on tmpfs");
      const seen = await output([...await inContainer({ shm, user }), MMAPFS, "run", "--", program], { env });
      t.same(seen.split("\n"), right.split("\n"));
    }
  });

  for (
    const [store, prefixOf] of [["tmpfs", () => [...withoutFuse(), ...becoming(user)]], [
      "directory",
      () => inContainer({ user }),
    ]]
  ) {
    mountTest(`a process that COMMAND leaves keeps its objects and its rules: ${store}, ${who}`, async (t) => {
      const [env, cwd] = [temporary(t, user), scratch(user)];
      const map = `${PYTHON} -c 'import mmap, os; mmap.mmap(os.open("/dev/shm/a", os.O_RDWR), 0)'`;
      const later = "read _ <go; truncate -s 0 /dev/shm/a 2>seen.new; cat /dev/shm/a >>seen.new; mv seen.new seen";
      const script = `echo kept >/dev/shm/a; ${map}; mkfifo go; setsid -f sh -c '${later}' </dev/null >/dev/null 2>&1`;
      const under = async (...args) => run([...await prefixOf(), MMAPFS, "run", "--quiet", ...args], { env, cwd });
      t.match(await under("-o", "freeze=first-map", ...SHELL, script), { code: 0, stderr: /^$/ });
      t.match(await under("--", "true"), { code: 0 }, "another run leaves it alone");
      fs.writeFileSync(`${cwd}/go`, "\n");
      await until(() => fs.existsSync(`${cwd}/seen`));
      t.match(fs.readFileSync(`${cwd}/seen`, "utf8"), /not permitted\nkept\n$/);
    });
  }
}

mountTest("a directory on tmpfs answers as tmpfs does", { isSlow: true }, async (t) => {
  const prefix = [...withoutFuse(null), MMAPFS, "run", "-o", "reserve=off", "--"];
  await agreesWithTmpfs(t, ["directory"], "/dev/shm", { prefix, env: temporary(t) });
});

mountTest("what a killed run left goes at the next one, but not while a process still uses it", async (t) => {
  const [env, prefix] = [temporary(t), await inContainer()];
  const child = start([
    ...prefix,
    ...NODE_MMAPFS,
    "run",
    ...SHELL,
    "touch /dev/shm/a; sleep 100 >/dev/null 2>&1 & echo $$ $! $PPID; wait",
  ], { env });
  const [command, left, keeper] = (await until(() => child.output.stdout)).split(" ").map(Number);
  child.kill("SIGKILL");
  await until(() => !isRunning(command));
  const afterAnother = async () => {
    await output([...prefix, MMAPFS, "run", "--", "true"], { env });
    return fs.readdirSync(env.TMPDIR).length;
  };
  t.equal(await afterAnother(), 1);
  process.kill(left, "SIGKILL");
  await until(() => !isRunning(keeper));
  t.same([fs.readdirSync(env.TMPDIR).length, await afterAnother()], [1, 0]);
});

mountTest("the directory keeps other users out, and follows a COMMAND that switches user", async (t) => {
  const env = temporary(t);
  const script = `ls -ld "$TMPDIR"/.m* | cut -c1-10; ${
    becoming(BOB).join(" ")
  } env -i sh -c 'echo own >/dev/shm/a; ls "$0"/.m* 2>&1' "$TMPDIR"; cat /dev/shm/a`;
  t.match(
    await output([...await inContainer(), MMAPFS, "run", ...SHELL, script], { env }),
    /^drwx--x--x\n.*denied\nown$/,
  );
  const mode = await output(
    [...await inContainer({ user: ALICE }), MMAPFS, "run", ...SHELL, 'stat -c %a "$TMPDIR"/.m*'],
    { env },
  );
  t.equal(mode, "700");
});

for (const [store, prefixOf] of [["a bind mount", withoutFuse], ["no mount", inContainer]]) {
  mountTest(`with --backing the objects stay, and so does their freezing: ${store}`, async (t) => {
    const [env, backing] = [temporary(t), scratch()];
    const under = async (script) =>
      run([
        ...await prefixOf(),
        MMAPFS,
        "run",
        "--quiet",
        "--backing",
        backing,
        "-o",
        "freeze=first-map",
        ...SHELL,
        script,
      ], { env });
    await under(
      `echo kept >/dev/shm/a; ${PYTHON} -c 'import mmap, os; mmap.mmap(os.open("/dev/shm/a", os.O_RDWR), 0)'`,
    );
    t.match(await under("cd /dev/shm; pwd -P; : >a"), { stdout: "/dev/shm\n", stderr: /not permitted/ });
    t.same([fs.readdirSync(backing), fs.readFileSync(`${backing}/a`, "utf8")], [["a"], "kept\n"]);
  });
}

mountTest("what needs a mount is refused with what the container lacks, and size must be free", async (t) => {
  const [env, prefix] = [temporary(t), await inContainer()];
  const under = (option, more) =>
    run([...prefix, MMAPFS, "run", "-o", option, "--", "echo", "ran"], { env: { ...env, ...more } });
  for (const option of ["file_mode=666", "orphans=reap", "unlink=maker", "huge=always"]) {
    const stderr = new RegExp(`^mmapfs: Cannot use ${option} .*--cap-add SYS_ADMIN\\n$`);
    t.match(await under(option), { code: 1, stdout: /^$/, stderr });
  }
  t.match(await under("size=1P"), { code: 1, stderr: /^mmapfs: Cannot use size=1 PiB: only .* are free .*\n$/ });
  t.match(await under("size=1M"), { code: 0, stdout: "ran\n" });
  t.match(await under("size=1M", { TMPDIR: "/no/such" }), { code: 1, stderr: /^mmapfs: .*set TMPDIR.*\n$/ });
  t.match(await run([MMAPFS, "mount", scratch(), "--driver", "preload"]), {
    code: 1,
    stderr: /use it with `mmapfs run`/,
  });
});

mountTest(
  "a static, Go or musl COMMAND is warned of, also with --quiet",
  { needs: ["golang-go", "musl-tools"] },
  async (t) => {
    const [env, prefix, home] = [temporary(t), await inContainer(), scratch()];
    await output(["musl-gcc", "-xc", "-", "-o", `${home}/musl`], { input: "int main(void) {}" });
    for (
      const [program, kind] of [
        [await compile("tests/programs/probe.c", "static"), "static"],
        [`${home}/musl`, "musl"],
        [
          "gofmt",
          "Go",
        ],
      ]
    ) {
      const stderr = new RegExp(`^mmapfs: \\S+ is a ${kind} .*sees the old /dev/shm\\n$`);
      t.match(await run([...prefix, MMAPFS, "run", "--quiet", "--", program], { env }), { code: 0, stderr });
    }
  },
);

for (const [driver, prefixOf] of [["native", () => []], ["preload", inContainer]]) {
  mountTest(`as a container's first process, run passes SIGTERM on and reaps orphans: ${driver}`, async (t) => {
    const script = "trap 'exit 42' TERM; echo up; while :; do sleep 0.05; done";
    const first = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child", ...await prefixOf()];
    const child = start([...first, MMAPFS, "run", "--quiet", ...SHELL, script], { env: temporary(t) });
    t.teardown(() => child.kill("SIGKILL"));
    await until(() => child.output.stdout);
    const childrenOf = (pid) => fs.readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").trim().split(" ");
    const [init] = childrenOf(child.pid);
    const before = childrenOf(init).length;
    await output(["nsenter", "--pid", "-t", init, "sh", "-c", "sleep 0.1 & sleep 0.1 &"]);
    t.ok(await until(() => childrenOf(init).length === before), "no zombie stays");
    process.kill(Number(init), "SIGTERM");
    t.equal((await child.ended).code, 42);
  });
}

mountTest(
  "the Dockerfile's steps work, with no compiler and with the package and HOME read-only",
  { isSlow: true },
  async (t) => {
    const [stage, final] = blocks(read("docs/containers.md"), "dockerfile").at(-1).split(/^FROM .*\n/m).slice(1);
    const { directory } = await installed();
    const [cache, env] = [scratch(), {
      ...temporary(t),
      PATH: `${directory}/scripts:/usr/bin:/bin`,
      XDG_CACHE_HOME: undefined,
    }];
    const [, copied] = /^COPY --from=build (\/var\/\S+) \1$/m.exec(final);
    const image = `mkdir -p ${copied}; mount --bind ${cache} ${copied}`;
    const built = await run([...inNamespace(image), "sh", "-ec", /^RUN (.*mmapfs cflags.*)/m.exec(stage)[1]], { env });
    t.match(built, { code: 0, stderr: /^mmapfs: building the preload library.*\n$/ });
    const readOnly = [cache, directory, env.HOME].map((path) => `mount --bind -o ro ${path} ${path}`);
    const noCompiler =
      "for cc in $(command -v cc gcc clang | xargs realpath | sort -u); do mount --bind /dev/null $cc; done";
    const entry = JSON.parse(/^ENTRYPOINT (.*)/m.exec(final)[1]);
    for (const user of [undefined, ALICE]) {
      const prefix = [...inNamespace([...readOnly, image, noCompiler].join("; ")), ...await inContainer({ user })];
      t.equal(
        await output([...prefix, ...entry, "sh", "-c", "command -v cc; echo x >/dev/shm/a; cat /dev/shm/a"], { env }),
        "x",
      );
    }
  },
);

mountTest(
  "in a container, doctor and mount name what is missing, and doctor says what run will do",
  { isSlow: true },
  async (t) => {
    const env = temporary(t);
    const unprivileged = ["setpriv", "--bounding-set=-sys_admin", "--inh-caps=-all"];
    for (const prefix of [await inContainer(), unprivileged, [await compile("tests/programs/confined.c")]]) {
      const { code, stdout } = await run([...prefix, MMAPFS, "doctor"], { env });
      t.match([code, stdout], [1, /^`mmapfs run` works.*\nYou cannot mount yet[^]*--cap-add SYS_ADMIN/]);
      t.equal(stdout.match(/ {2}no {2}/g).length, 1, "it advises one thing");
      t.notMatch(stdout, /not root|page-cache/);
      t.match(await run([...prefix, MMAPFS, "mount", scratch()], { env }), { code: 1, stderr: /--cap-add SYS_ADMIN/ });
    }
    const planned = async (prefix) =>
      JSON.parse((await run([...prefix, MMAPFS, "doctor", "--json"], { env })).stdout).run;
    t.same([await planned([]), await planned(withoutFuse()), await planned(await inContainer())], [
      "mount",
      "tmpfs",
      "directory",
    ]);
  },
);

for (const CC of ["cc", "clang"]) {
  const needs = CC === "cc" ? [] : [CC];
  mountTest(`a program still finds a library by its own RUNPATH, with a build by ${CC}`, { needs }, async (t) => {
    const [home, env] = [scratch(), { ...temporary(t), ...CC !== "cc" && { CC, XDG_CACHE_HOME: scratch() } }];
    await output(["cc", "-shared", "-xc", "-", "-o", `${home}/libown.so`], { input: "int own;" });
    const input = '#include <dlfcn.h>\nint main(void) { return !dlopen("libown.so", RTLD_NOW); }';
    await output(["cc", "-xc", "-", `-Wl,--enable-new-dtags,-rpath,${home}`, "-o", `${home}/main`], { input });
    t.match(await run([...await inContainer(), MMAPFS, "run", "--", `${home}/main`], { env }), { code: 0 });
  });
}
