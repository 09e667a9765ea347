import * as fs from "node:fs";
import { mountTest } from "../support/harness.js";
import { mountFor } from "../support/mounts.js";
import { O, PAGE, probeFor } from "../support/probe.js";
import { compile, MMAPFS, outcome, output, preloadPath, python, until } from "../support/processes.js";

const FEW_DESCRIPTORS = { command: ["prlimit", "--nofile=1024:1024", MMAPFS] };

mountTest("100,000 objects work under a descriptor limit of 1,024, also after a kill", async (t) => {
  const { directory, stats } = await mountFor(t, [], FEW_DESCRIPTORS);
  await output([await compile("bench/client.c"), "populate", directory, 100_000]);
  const { pid } = stats();
  process.kill(pid, "SIGKILL");
  await until(() => stats().pid !== pid);
  const names = fs.readdirSync(directory);
  t.same([new Set(names).size, stats().inodes], [100_000, 100_001]);
  fs.writeFileSync(`${directory}/${names[5]}`, "still here");
  t.equal(fs.readFileSync(`${directory}/${names[5]}`, "utf8"), "still here");
});

mountTest("more files can be open, mapped and unlinked than the server has descriptors", async (t) => {
  const { directory, stats } = await mountFor(t, ["-o", "freeze=first-map"], FEW_DESCRIPTORS);
  const script = `import mmap, os, resource, sys
resource.setrlimit(resource.RLIMIT_NOFILE, (8000, 8000))
os.chdir(sys.argv[1])
files = []
for n in range(3000):
    fd = os.open("f", os.O_RDWR | os.O_CREAT)
    os.write(fd, b"%8d" % n)
    files.append((fd, n % 2 and mmap.mmap(fd, 8)))
    os.unlink("f")
def resizes(fd):
    try:
        return os.ftruncate(fd, 9) is None
    except PermissionError:
        return False
print(all(int(os.pread(fd, 8, 0)) == n and resizes(fd) == (n % 2 == 0) for n, (fd, _) in enumerate(files)))`;
  t.equal(await python(script, [directory]), "True");
  t.ok(await until(() => stats().used === 0 && stats().inodes === 1));
});

mountTest("each limit has a clear refusal", async (t) => {
  const { directory: root } = await mountFor(t, ["-o", "reserve=off,pool=a=4K,pool=b=4K"]);
  const p = await probeFor(t, { kind: "typed", root });
  t.equal(await p.ftruncate(await p.make(`${root}/a`, 2 ** 53 - PAGE), 2n ** 53n), "EFBIG");
  t.equal(outcome(() => fs.writeFileSync(`${root}/.mmapfs/options`, "#".repeat(65537))), "EFBIG");
  const expression = (number) => `a${[...number.toString(2)].map((bit) => bit === "1" ? "|b" : "|a").join("")}`;
  for (let number = 0; number < 4096; number++) fs.statSync(`${root}/.mmapfs/typed/${expression(number)}`);
  t.same([await p.typed(expression(4096), O.RDWR, 0), await p.typed(expression(7), O.RDWR, 0)], ["ENFILE", 4]);
  const script = `import ctypes, errno, os, sys
libc = ctypes.CDLL(None, use_errno=True)
libc.mmap.restype = ctypes.c_long
fd, count = os.open(sys.argv[1], os.O_RDONLY), 0
while libc.mmap(None, ctypes.c_long(4096), 1, 1, fd, ctypes.c_long(0)) != -1: count += 1
os.write(1, b"%d %d" % (count > 60000, ctypes.get_errno() == errno.ENOMEM))
os._exit(0)`;
  const LD_PRELOAD = await preloadPath();
  t.equal(
    await python(script, [`${root}/a`], { env: { LD_PRELOAD, MMAPFS_ROOT: root } }),
    "1 1",
    "mappings of one client",
  );
});
