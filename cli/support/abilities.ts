/** What `run` can mount on this machine. */
import { mayMount, openDevice } from "../../fs/mounting/attach.ts";
import { DEFAULT_ROOT } from "../../shm/protocol/layout.ts";
import { attempt, SystemError } from "../../sys/base/errno.ts";
import { close, open } from "../../sys/files/io.ts";
import { detachedMount } from "../../sys/files/mounts.ts";
import { CAPABILITY, hasCapability } from "../../sys/process/identity.ts";
import { capture, findProgram } from "../../sys/process/processes.ts";
import { O } from "../../sys/runtime/constants.ts";

const MOUNT_NAMESPACE = ["unshare", "--mount", "--propagation", "slave"];
/** A process with threads cannot enter a user namespace, so util-linux starts this one again inside it. */
export const UNSHARE = [...MOUNT_NAMESPACE, "--user", "--map-current-user", "--keep-caps"];

/** What unshare says if it fails. */
function failureOf(unshare: readonly string[]): string | undefined {
  const { code, output } = capture([...unshare, "/bin/sh", "-c", ":"]);
  return code === 0 ? undefined : output.split("\n")[0];
}

/** Why this user cannot have a namespace to mount in, with the cure. Undefined if they can. */
export function userNamespaceProblem(): string | undefined {
  if (!findProgram(UNSHARE[0]!)) return "there is no unshare command; install util-linux 2.35 or later";
  const failure = failureOf(UNSHARE);
  const cure =
    "ask root to allow them (user.max_user_namespaces, kernel.apparmor_restrict_unprivileged_userns), or run as root";
  return failure && `user namespaces are not available (${failure}); ${cure}`;
}

/** Why /dev/fuse cannot be opened, with the cure. */
export function deviceProblem(): string | undefined {
  try {
    return void close(openDevice());
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    return error.message.replace(/^Cannot [^:]*: /, "");
  }
}

const succeeds = (make: () => number) => attempt(() => close(make()) ?? true) ?? false;

/** CAP_SYS_ADMIN is not enough under a seccomp filter or AppArmor, so it is tried. */
export function mountsAsItIs(): boolean {
  return mayMount() && succeeds(() => detachedMount("tmpfs", {}, 0)) &&
    !(findProgram(UNSHARE[0]!) && failureOf(MOUNT_NAMESPACE));
}

export interface Abilities {
  /** Where a private /dev/shm can be mounted. */
  readonly mounts: "here" | "in a user namespace" | "nowhere";
  /** Why FUSE cannot be used, as a clause. */
  readonly whyNoFuse: string | undefined;
}

/** With `wantsFuse` false, it is as if there were no /dev/fuse. */
export function findAbilities(wantsFuse = true): Abilities {
  if (!succeeds(() => open(DEFAULT_ROOT, O.PATH | O.DIRECTORY))) {
    return { mounts: "nowhere", whyNoFuse: `there is no ${DEFAULT_ROOT} to mount on` };
  }
  const hasDevice = wantsFuse && succeeds(openDevice);
  // In a user namespace root could no longer become another user, which a tmpfs alone is not worth.
  const mayUnshare = () => !mayMount() && (hasDevice || !hasCapability(CAPABILITY.SETUID)) && !userNamespaceProblem();
  const mounts = mountsAsItIs() ? "here" : mayUnshare() ? "in a user namespace" : "nowhere";
  return {
    mounts,
    whyNoFuse: mounts === "nowhere"
      ? "nothing can be mounted here"
      : hasDevice
      ? undefined
      : "/dev/fuse cannot be opened",
  };
}
