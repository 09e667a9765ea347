/**
 * Runs the shipped units under systemd itself, as the first process of a QEMU guest. The guest has Debian's kernel and no
 * network. It sees this machine's files read-only, with its own changes in memory.
 */
import assert from "node:assert";
import * as fs from "node:fs";
import { output, ROOT, run, scratch } from "../support/processes.js";

const MODULES = ["virtio_pci", "9pnet_virtio", "9p", "overlay", "fuse"];
const [work, kernel] = [scratch(), `${ROOT}/.tools/kernel`];

const INIT = (modules) =>
  `#!/bin/busybox sh
b=/bin/busybox
for module in ${modules.join(" ")}; do $b insmod /$module; done
$b mkdir /host /own /new
$b mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
$b mount -t tmpfs own /own
$b mkdir /own/upper /own/work
$b mount -t overlay -o lowerdir=/host,upperdir=/own/upper,workdir=/own/work root /new
$b mkdir -p /new/opt/mmapfs
$b mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 checkout /new/opt/mmapfs
$b rm -rf /new/etc/fstab /new/.dockerenv /new/etc/systemd/system
$b cp -r /units /new/etc/systemd/system
$b ln -sf /opt/mmapfs/scripts/mmapfs /new/usr/local/bin/mmapfs
exec $b switch_root /new /lib/systemd/systemd --unit=trial.service
`;

const TRIAL = `exec >/dev/ttyS0 2>&1
see() { echo "saw: $*"; }
inside() { nsenter --mount --target "$(systemctl show -P MainPID web)" "$@"; }
comes_back() { for _ in $(seq 120); do eval "$1" >/dev/null && return; sleep 1; done; }
systemctl start web; see started $?
see $(inside stat -fc %T /dev/shm) $(inside df --output=size -h /dev/shm) $(ls /run/mmapfs/web)
systemctl reload mmapfs; see reloaded $? $(inside cat /dev/shm/object)
systemctl restart web; see restarted $? $(inside df --output=size -h /dev/shm)
mmapfs set /run/mmapfs/web size=512M; inside truncate -s 300M /dev/shm/large
systemctl restart web; see raised $? $(inside df --output=size -h /dev/shm)
before=$(systemctl show -P MainPID web); systemctl kill --kill-whom=main --signal=KILL mmapfs
comes_back '[ "$(systemctl show -P MainPID web)" != $before ] && systemctl is-active web'
see back $(systemctl is-active mmapfs web) $(inside cat /dev/shm/object)
systemctl stop mmapfs; see stopped $(systemctl is-active web) $(grep -c fuse.mmapfs /proc/mounts)
echo old >/dev/shm/a
systemctl start mmapfs-dev-shm; echo new >/dev/shm/b; see host $(stat -fc %T /dev/shm) $(cat /dev/shm/a)
systemctl kill --kill-whom=main --signal=KILL mmapfs-dev-shm
comes_back '[ $(systemctl show -P NRestarts mmapfs-dev-shm) = 1 ] && systemctl is-active mmapfs-dev-shm'
see host $(stat -fc %T /dev/shm) $(cat /dev/shm/a /dev/shm/b)
systemctl stop mmapfs-dev-shm; see host $(stat -fc %T /dev/shm) $(cat /dev/shm/b)
journalctl --no-pager -p warning
systemctl poweroff -ff
`;

const unit = (name) => fs.readFileSync(`${ROOT}/systemd/${name}`);
const UNITS = {
  "mmapfs.service": unit("mmapfs.service"),
  "mmapfs-dev-shm.service": unit("mmapfs-dev-shm.service"),
  "web.service.d/mmapfs.conf": unit("use-mmapfs.conf"),
  "web.service":
    `[Service]\nType=exec\nUser=nobody\nExecStartPre=/bin/sh -c "echo hello >/dev/shm/object"\nExecStart=/bin/sleep infinity\n`,
  "trial.service": "[Service]\nExecStart=/bin/sh /etc/systemd/system/trial.sh\n",
  "trial.sh": TRIAL,
};

if (!fs.existsSync(kernel)) {
  const download =
    `apt-get download -qq $(apt-cache depends linux-image-amd64 | sed -n 's/.*Depends: //p'); dpkg -x ./*.deb "$0.new"`;
  await output([
    "sh",
    "-ec",
    `${download}; busybox depmod -b "$0.new" $(ls "$0.new/lib/modules"); mv "$0.new" "$0"`,
    kernel,
  ], { cwd: scratch() });
}
const [version] = fs.readdirSync(`${kernel}/lib/modules`);
const needs = new Map(
  fs.readFileSync(`${kernel}/lib/modules/${version}/modules.dep`, "utf8").split("\n")
    .map((line) => line.split(/:? /).map((path) => path.replace(/:$/, ""))).map((
      paths,
    ) => [paths[0].replace(/.*\/|\.ko$/g, ""), paths]),
);
const withNeeds = (path) => [...needs.get(path.replace(/.*\/|\.ko$/g, "")).slice(1).flatMap(withNeeds), path];
const modules = [...new Set(MODULES.flatMap((name) => withNeeds(needs.get(name)[0])))];

const files = {
  "init": INIT(modules.map((path) => path.replace(/.*\//, ""))),
  "bin/busybox": fs.readFileSync("/bin/busybox"),
  ...Object.fromEntries(
    modules.map((path) => [path.replace(/.*\//, ""), fs.readFileSync(`${kernel}/lib/modules/${version}/${path}`)]),
  ),
  ...Object.fromEntries(Object.entries(UNITS).map(([name, text]) => [`units/${name}`, text])),
};
for (const [path, content] of Object.entries(files)) {
  fs.mkdirSync(`${work}/root/${path}`.replace(/[^/]*$/, ""), { recursive: true });
  fs.writeFileSync(`${work}/root/${path}`, content, { mode: path.startsWith("units/") ? 0o644 : 0o755 });
}
await output(["sh", "-c", "find . | busybox cpio -o -H newc >../initrd"], { cwd: `${work}/root` });

const shared = (
  tag,
  path,
) => ["-virtfs", `local,path=${path},mount_tag=${tag},security_model=none,readonly=on,multidevs=remap`];
const { stdout, stderr } = await run(
  [
    [
      "qemu-system-x86_64",
      "-cpu",
      "max",
      "-m",
      "2G",
      "-smp",
      "2",
      "-nographic",
      "-no-reboot",
      "-nic",
      "none",
    ],
    [
      "-kernel",
      `${kernel}/boot/vmlinuz-${version}`,
      "-initrd",
      `${work}/initrd`,
      "-append",
      "console=ttyS0 quiet panic=-1",
    ],
    shared("host", "/"),
    shared("checkout", ROOT),
  ].flat(),
  { timeout: 900_000 },
);
const seen = Array.from(stdout.matchAll(/saw: (.*?)\r?$/gm), ([, line]) => line.replace("fuseblk", "fuse"));
assert.deepEqual(seen, [
  "started 0",
  "fuse Size 256M object",
  "reloaded 0 hello",
  "restarted 0 Size 256M",
  "raised 0 Size 512M",
  "back active active hello",
  "stopped inactive 0",
  "host fuse old",
  "host fuse old new",
  "host tmpfs new",
], stdout + stderr);
console.log("The units work under systemd.");
