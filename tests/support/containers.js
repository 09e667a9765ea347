/** Prefixes for a command, which put it where a container's programs are. */
import { inNamespace } from "./mounts.js";
import { compile } from "./processes.js";

/** A /dev with no /dev/fuse. `shm` is the options of its /dev/shm, or null for none. */
export function withoutFuse(shm = "size=64M,noexec") {
  return inNamespace([
    "mount -t tmpfs -o mode=755 dev /dev",
    "mknod -m 666 /dev/null c 1 3; mknod -m 666 /dev/zero c 1 5; mknod -m 666 /dev/urandom c 1 9; ln -s /proc/self/fd /dev/fd",
    ...shm === null ? [] : [`mkdir /dev/shm; mount -t tmpfs -o ${shm} shm /dev/shm`],
  ].join("; "));
}

export const becoming = (user) =>
  user === undefined ? [] : ["setpriv", `--reuid=${user}`, `--regid=${user}`, "--clear-groups"];

/** A default container: no /dev/fuse, no CAP_SYS_ADMIN, a seccomp filter, and a /dev/shm that is no use. */
export async function inContainer({ shm = "size=4k,ro,noexec", user } = {}) {
  const unprivileged = ["setpriv", "--bounding-set=-sys_admin,-sys_ptrace", "--inh-caps=-all"];
  return [...withoutFuse(shm), ...unprivileged, await compile("tests/programs/confined.c"), ...becoming(user)];
}
