/** Where a directory stands for /dev/shm, every part of a glibc program sees it, and `run` tells of those that do not. */
import { inContainer } from "../support/containers.js";
import { mountTest } from "../support/harness.js";
import { definedIn, placesFor } from "../support/library_modes.js";
import { inNamespace } from "../support/mounts.js";
import { compile, MMAPFS, output, run, scratch, start, until } from "../support/processes.js";

const SHARED = ["-shared", "-fPIC"];
const BY_NAME = "tests/programs/by_name.c";
const byName = async () => [
  await compile(BY_NAME, "plain", ["-ldl"]),
  await compile(BY_NAME, "plain", [...SHARED, "-DMODULE", "-lrt"]),
];

for (const mode of ["directory", "directory-alone"]) {
  /** Runs a script on tmpfs too, where it must print what `pattern` matches. */
  const agrees = async (t, script, pattern, outer = []) => {
    const { plain, prefix } = await placesFor(mode);
    const [right, own] = await Promise.all([plain, prefix].map((it) => run([...outer, ...it, "sh", "-c", script])));
    t.match(right.stdout, pattern);
    t.same(own, right);
  };

  mountTest(`a deep-bound module, and a lookup by name, reach each function on a path: ${mode}`, async (t) => {
    const namesIn = async (of) => (await definedIn(of)).map(({ name }) => name);
    const [own, always] = [await namesIn(mode), await namesIn("mount")];
    const onDescriptors = ["lseek", "lseek64", "copy_file_range", "ioctl"];
    const names = [...own.filter((name) => !always.includes(name) && !onDescriptors.includes(name))];
    const others = ["shm_open", "shm_unlink", "sem_open", "sem_close", "sem_unlink", "mmap"];
    t.ok(names.length > 100);
    t.equal(await output([...(await placesFor(mode)).prefix, ...await byName(), ...names, ...others]), "seen\nmmap");
  });

  mountTest(`another preloaded library still finds libc's own function: ${mode}`, async (t) => {
    const other = await compile("tests/programs/late_interposer.c", "plain", [
      ...SHARED,
      "-ldl",
      "-Wl,--hash-style=sysv",
    ]);
    const script = `LD_PRELOAD=$LD_PRELOAD:${other} ${(await byName()).join(" ")} access open && test -e /dev/shm/made`;
    const ran = await run([...(await placesFor(mode)).prefix, "sh", "-c", script]);
    t.match(ran, { code: 0, stdout: /^unseen\naccess\n$/ });
  });

  mountTest(`a script's interpreter may lie in /dev/shm: ${mode}`, async (t) => {
    const starting = await compile("tests/programs/starting.c");
    const lines = [
      "#!/dev/shm/echo",
      "#! \\t/dev/shm/echo  a  b \\t",
      "#!/dev/shm/script c",
      "#!/dev/shm/none",
      "#!/dev/shm/data",
    ];
    const script = `cp /bin/echo /dev/shm; : >/dev/shm/data
      put() { printf "$2\\n" >$1; chmod +x $1; }
      put /dev/shm/script '#!/dev/shm/echo d'; put /dev/shm/loop '#!/dev/shm/loop'
      for line in ${lines.map((line) => `'${line}'`).join(" ")}; do put s "$line"; ${starting} ./s; done
      ${starting} /dev/shm/script; ${starting} /dev/shm/loop; PATH=/dev/shm:$PATH script e`;
    await agrees(
      t,
      script,
      /^(.\/s one word\n){4}a {2}b [^]*No such[^]*denied[^]*Too many levels.*\nd \/dev\/shm\/script e\n$/,
    );
  });

  mountTest(`such a script comes before a later program on PATH, and a broken one does not: ${mode}`, async (t) => {
    const script = `cp /bin/echo /dev/shm; mkdir -p broken first later directory/tool
      echo '#!/none' >broken/tool; echo '#!/dev/shm/echo' >first/tool; echo 'echo later' >later/tool; chmod +x */tool
      PATH=directory:broken:first:later ${await compile("tests/programs/starting.c")} tool`;
    await agrees(t, script, /^(No such.*\nfirst\/tool one word\n){2}$/);
  });

  mountTest(`a spawn opens its files once, whatever is tried to start it: ${mode}`, async (t) => {
    const starting = await compile("tests/programs/starting.c");
    const script = `cp /bin/echo /dev/shm; mkdir broken first later; export NEW_FILE=new
      echo '#!/none' >broken/tool; echo '#!/dev/shm/echo' >first/tool; cp /bin/echo later/tool; chmod +x */tool
      ${starting} first/tool; PATH=first:later ${starting} tool; PATH=broken:later ${starting} tool`;
    await agrees(
      t,
      script,
      /^(first\/tool one word\n){4}(No such.*\nfirst\/tool one word\n){2}(No such.*\none word\n){2}$/,
    );
  });

  mountTest(`a relative entry of PATH is taken from the child's directory: ${mode}`, async (t) => {
    const script =
      `mkdir -p own/bin later; for it in own/bin later; do printf '#!/bin/sh\\necho %s' $it >$it/tool; chmod +x $it/tool; done
      PATH=bin:$PWD/later ${await compile("tests/programs/starting.c")} own tool`;
    await agrees(t, script, /later\n.*\nown\/bin\n$/);
  });

  mountTest(`LD_LIBRARY_PATH may lead there: ${mode}`, async (t) => {
    const home = scratch();
    await output(["cc", "-shared", "-xc", "-", "-o", `${home}/libown.so`], { input: "int own(void) { return 7; }" });
    const input = "int own(void); int main(void) { return own(); }";
    await output(["cc", "-xc", "-", `-L${home}`, "-lown", "-o", `${home}/main`], { input });
    const script = `mkdir /dev/shm/lib; cp ${home}/libown.so /dev/shm/lib
      for path in /dev/shm/lib '/none::/dev/shm;/dev/shm/lib/'; do LD_LIBRARY_PATH=$path sh -c '${home}/main; echo $? $LD_LIBRARY_PATH'; done`;
    await agrees(t, script, /^7 \/dev\/shm\/lib\n7 \/none::.*\n$/);
  });

  mountTest(`/run/shm leads there, and stays a link: ${mode}`, async (t) => {
    const script =
      `cd /run/shm; : >a; pwd -P; cd /; ls /run/shm; find -H /run/shm; stat -c %F /run/shm; readlink /run/shm
      test -w /run/shm && stat -Lc %F /run/shm; rm /run/shm; ls /run /dev/shm`;
    const outer = inNamespace("mount -t tmpfs run /run; ln -s /dev/shm /run/shm");
    await agrees(t, script, /^\/dev\/shm\na\n.*\n\/run\/shm\/a\nsymbolic link\n\/dev\/shm\ndirectory\n/, outer);
  });

  mountTest(`/dev/shm itself cannot be removed: ${mode}`, async (t) => {
    const script =
      "touch /dev/shm/a; rm -r /dev/shm; rmdir /dev/shm/; unlink /dev/shm; echo x >/dev/shm/b; ls /dev/shm";
    await agrees(t, script, /^b\n$/);
  });
}

mountTest("a link to /dev/shm that was made with a lasting directory works at the next start", async (t) => {
  const [backing, cwd] = [scratch(), scratch()];
  const under = async (script) =>
    output([...await inContainer(), MMAPFS, "run", "--backing", backing, "--", "sh", "-ec", script], { cwd });
  await under("ln -s /dev/shm/a link");
  t.equal(await under("echo x >/dev/shm/a; readlink link; cat link"), "/dev/shm/a\nx");
});

mountTest("the first file that appears in the old /dev/shm is named, while COMMAND runs or at its end", async (t) => {
  const probe = await compile("tests/programs/probe.c", "static");
  const prefix = [...await inContainer({ shm: "mode=1777" }), MMAPFS, "run", "--quiet", "--", "sh", "-c"];
  const bypass = `touch /dev/shm/own; printf 'open /dev/shm/%s 66\\nunlink /dev/shm/first\\n' first second | ${probe}`;
  const warning = /^mmapfs: first has appeared in the old \/dev\/shm[^\n]*\n$/;
  t.match(await run([...prefix, bypass]), { code: 0, stderr: warning });
  const child = start([...prefix, `${bypass}; read _; true`]);
  t.match(await until(() => child.output.stderr), warning);
  child.stdin.end();
  t.match(await child.ended, { code: 0, stderr: warning });
  t.match(await run([...prefix, "touch /dev/shm/own"]), { code: 0, stderr: /^$/ });
});
