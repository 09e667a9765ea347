/** The preload library with no `run`: `build-library`, and MMAPFS_DIRECTORY in an image's environment. */
import * as fs from "node:fs";
import { dirname } from "node:path";
import { inContainer } from "../support/containers.js";
import { GLIBCS, onGlibc, pythonImage } from "../support/glibcs.js";
import { mountTest, test } from "../support/harness.js";
import { inNamespace } from "../support/mounts.js";
import { blocks, read } from "../support/pages.js";
import { ALICE, compile, MMAPFS, output, PYTHON, ROOT, run, scratch, start, until } from "../support/processes.js";
import { needsOf, RUNTIMES } from "../support/runtimes.js";

const oneLine = (text) => new RegExp(`^mmapfs: [^\\n]*${text}[^\\n]*\\n$`);

async function built(prefix = []) {
  const file = `${scratch()}/shm.so`;
  await output([...prefix, MMAPFS, "build-library", file]);
  return file;
}

/** A prefix for a process of a container whose image has the two variables. */
const inImage = async (directory, how) => [
  ...await inContainer(how),
  ...["env", `LD_PRELOAD=${await built()}`, `MMAPFS_DIRECTORY=${directory}`],
];

test("build-library replaces a file whole, and says why it cannot", async (t) => {
  const file = await built();
  const before = fs.statSync(file);
  await output(["sh", "-c", 'umask 77; exec "$@"', "sh", MMAPFS, "build-library", file]);
  const after = fs.statSync(file);
  t.same([after.ino === before.ino, after.mode & 0o777, fs.readdirSync(dirname(file))], [
    false,
    0o755,
    ["shm.so"],
  ]);
  const mistakes = [[[], "needs the file"], [["/no/such/a"], "does not exist"], [[scratch()], "not a regular file"], [
    [`${scratch()}/a b`],
    "a space",
  ]];
  for (const [args, cause] of mistakes) {
    t.match(await run([MMAPFS, "build-library", ...args]), { stdout: /^$/, stderr: oneLine(cause) });
  }
});

mountTest("there is no reservation, and a cleared environment gets the library back once", async (t) => {
  const directory = scratch();
  const script =
    "truncate -s 1T /dev/shm/sparse; env -i sh -c 'sh -c \"echo x >/dev/shm/a; env | grep -v PWD= | sort\"'";
  const { stdout, stderr } = await run([...await inImage(directory), "sh", "-ec", script]);
  t.match(stdout, new RegExp(`^LD_PRELOAD=[^:]*/shm.so\\nMMAPFS_DIRECTORY=${directory}\\n$`));
  t.same([stderr, fs.readdirSync(directory), fs.statSync(`${directory}/sparse`).blocks], ["", ["a", "sparse"], 0]);
});

mountTest("a child can be given another directory, or none", async (t) => {
  const [first, second] = [scratch(), scratch()];
  const script = `MMAPFS_DIRECTORY=${second} touch /dev/shm/a; MMAPFS_DIRECTORY= touch /dev/shm/b; ls /dev/shm/../shm`;
  t.equal(await output([...await inImage(first, { shm: "size=1M" }), "sh", "-ec", script]), "b");
  t.same([fs.readdirSync(first), fs.readdirSync(second)], [[], ["a"]]);
});

mountTest("the directory may be named through a link, or with a slash at its end", async (t) => {
  const [directory, link] = [scratch(), `${scratch()}/link`];
  fs.symlinkSync(directory, link);
  for (const name of [link, `${directory}//`]) {
    t.equal(await output([...await inImage(name), "sh", "-ec", "cd /dev/shm; : >a; realpath a"]), "/dev/shm/a");
  }
});

mountTest("with a short directory, a link is no longer than lstat says", async (t) => {
  const script = "cd /mnt; ln -s /dev/shm/a link; readlink link /proc/self/cwd; stat -c %s link";
  const prefix = [...inNamespace("mount -t tmpfs short /mnt"), ...await inImage("/mnt")];
  t.equal(await output([...prefix, "sh", "-ec", script]), "/mnt/a\n/dev/shm\n6");
});

mountTest("a program's own execveat may use syscall", async (t) => {
  const program = `${scratch()}/own`;
  const input = `#include <sys/syscall.h>
    long syscall(long, ...);
    int execveat(int at, char *path, char **argv, char **envp, int flags) { return syscall(SYS_execveat, at, path, argv, envp, flags); }
    int main(int argc, char **argv) { return execveat(-1, "/bin/true", argv, 0, 0); }`;
  await output(["cc", "-rdynamic", "-xc", "-", "-o", program], { input });
  t.match(await run([...await inImage(scratch()), program]), { code: 0 });
});

mountTest("a directory that cannot be used gets one line, and nothing falls back", async (t) => {
  const readOnly = scratch();
  const causes = [
    ["/no/such", "does not exist"],
    ["/etc/passwd", "is not a directory"],
    ["relative", "absolute path"],
    ["/", "of its own"],
    [scratch(), "cannot be written by this user", ALICE],
    [readOnly, "is read-only"],
  ];
  const uses = `import _multiprocessing, _posixshmem, os
if os.getuid() == 0: os.chroot("/")
for make in [lambda: os.mkdir("/dev/shm/a"), lambda: _posixshmem.shm_open("/b", os.O_CREAT, 0o600),
             lambda: _multiprocessing.SemLock(1, 1, 1, "/c", False)]:
    try: make()
    except OSError: print("failed")
print(os.listdir("/dev/shm/../shm"))`;
  for (const [directory, cause, user] of causes) {
    const prefix = [
      ...inNamespace(`mount --bind -o ro ${readOnly} ${readOnly}`),
      ...await inImage(directory, { shm: "mode=1777", user }),
    ];
    t.match(await run([...prefix, PYTHON, "-c", uses]), { stdout: /^(failed\n){3}\[]\n$/, stderr: oneLine(cause) });
    t.match(
      await run([...prefix, "true"]),
      { code: 0, stderr: /^$/ },
      "a program that does not use it is left in peace",
    );
  }
});

mountTest("run and check work in such an image, with one library", async (t) => {
  const directory = scratch();
  const inner = ["--", "sh", "-c", 'touch /dev/shm/$0; echo "$LD_PRELOAD"'];
  for (const [name, ...args] of [["own", "run"], ["backed", "run", "--backing", directory], ["checked", "check"]]) {
    const { stdout } = await run([...await inImage(directory), MMAPFS, ...args, ...inner, name]);
    t.match(stdout, /^[^:\n]*libmmapfs[^:\n]*\n/);
  }
  t.same(fs.readdirSync(directory), ["backed", "checked"]);
});

for (const [runtime, command] of Object.entries(RUNTIMES)) {
  mountTest(`the JavaScript library uses the directory: ${runtime}`, { needs: needsOf(runtime) }, async (t) => {
    const directory = scratch();
    await output([...await inImage(directory), ...command(`${ROOT}/tests/programs/leaving_object.js`)]);
    t.same(fs.readdirSync(directory), ["left"]);
  });
}

mountTest("a program with AddressSanitizer starts", { isSlow: true }, async (t) => {
  const program = await compile("tests/programs/path_calls.c", "plain", ["-fsanitize=address"]);
  const ran = await run([...await inImage(scratch()), program], { env: { ASAN_OPTIONS: "detect_leaks=0" } });
  t.match(ran, { code: 0, stdout: /\n\/dev\/shm\/d\/a\n$/, stderr: /^$/ });
});

mountTest("a musl program is told that it sees the old /dev/shm", { needs: ["musl-tools"] }, async (t) => {
  const program = `${scratch()}/musl`;
  await output(["musl-gcc", "-xc", "-", "-o", program], { input: "int main(void) {}" });
  t.match(await run([...await inImage(scratch()), program]), { code: 0, stderr: oneLine("musl does not use glibc") });
});

const MAKER = `import multiprocessing, os, sys
from multiprocessing.shared_memory import SharedMemory
block = SharedMemory("large", create=True, size=200 << 20)
block.buf[:] = b"\\7" * block.size
with multiprocessing.get_context("fork").Pool(2) as pool: print(pool.map(abs, [-1, -2]), flush=True)
sys.stdin.read()
block.close()
block.unlink()`;
const VISITOR = `import ctypes, glob, mmap, os, shutil, sqlite3
fd = ctypes.CDLL("librt.so.1").shm_open(b"/large", os.O_RDWR, 0)
status = ctypes.create_string_buffer(256)
sqlite3.connect("/dev/shm/base").execute("create table t(x)")
print(mmap.mmap(fd, 0)[-1], os.stat("/dev/shm/large").st_size >> 20, ctypes.CDLL(None).stat(b"/dev/shm/large", status),
      sorted(glob.glob("/dev/shm/*")), os.confstr("CS_GNU_LIBC_VERSION"), list(map(shutil.which, ["cc", "node"])))`;

/** Takes the steps of a Dockerfile's last stage in a copy of an image. Gives what starts a process in its container. */
async function containerOf(stage, version, library, setUp) {
  const root = `${scratch()}/root`;
  await output(["cp", "-a", await pythonImage(version), root]);
  for (const directory of ["dev", "proc", "tmp", "usr/local/lib"]) {
    fs.mkdirSync(`${root}/${directory}`, { recursive: true });
  }
  fs.copyFileSync(library, root + /^COPY --from=build \S+ (\S+)/m.exec(stage)[1]);
  const enter = ["env", "-i", "PATH=/usr/bin:/bin", "/usr/sbin/chroot", root];
  for (const [, step] of stage.matchAll(/^RUN (.*)/gm)) await output([...enter, "dash", "-ec", step]);
  const mounts = `mount --bind ${root} ${root}; cd ${root}; mount -t proc proc proc; mount -t tmpfs dev dev
    mknod -m 666 dev/null c 1 3; mknod -m 666 dev/urandom c 1 9; ${setUp}`;
  return [...inNamespace(mounts), ...enter, "env", .../^ENV (.*)/m.exec(stage)[1].split(" ")];
}

const [RECIPE, ON_LAMBDA] = blocks(read("docs/containers.md"), "dockerfile");
const WITH_SMALL_SHM = "mkdir dev/shm; mount -t tmpfs -o size=64M shm dev/shm";

for (const version of Object.keys(GLIBCS)) {
  const [other] = Object.keys(GLIBCS).filter((it) => it !== version);
  mountTest(`the docs' recipe works on glibc ${version}, built here or on ${other}`, { isSlow: true }, async (t) => {
    t.match(RECIPE, /mmapfs build-library (\S+)\n[^]*^COPY --from=build \1 /m);
    for (const library of [await built(), await built(await onGlibc(other))]) {
      const inside = await containerOf(RECIPE.split(/^FROM /m).at(-1), version, library, WITH_SMALL_SHM);
      const maker = start([...inside, "python3", "-c", MAKER]);
      t.teardown(() => maker.kill("SIGKILL"));
      await until(() => maker.output.stdout || maker.exitCode !== null);
      // As by `docker exec`, it is no descendant of the first.
      t.same(await run([...inside, "python3", "-c", VISITOR]), {
        code: 0,
        signal: null,
        stdout: `7 200 0 ['/dev/shm/base', '/dev/shm/large'] glibc ${version} [None, None]\n`,
        stderr: "",
      });
      maker.stdin.end();
      t.same(await maker.ended, { code: 0, signal: null, stdout: "[1, 2]\n", stderr: "" });
    }
  });
}

mountTest("so does that for Lambda, with no /dev/shm and a read-only root", { isSlow: true }, async (t) => {
  const setUp = "mount -t tmpfs tmp tmp; mount -o remount,bind,ro .";
  const inside = await containerOf(ON_LAMBDA, "2.41", await built(), setUp);
  const [preamble] = blocks(read("docs/containers.md"), "python");
  t.match(await run([...inside, "python3", "-c", preamble + MAKER]), { code: 0, stdout: "[1, 2]\n", stderr: /^$/ });
});
