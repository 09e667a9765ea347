import { capture, findProgram } from "../../sys/process/processes.ts";

/** A process with threads cannot enter a user namespace, so util-linux starts this one again inside it. */
export const UNSHARE = ["unshare", "--user", "--map-current-user", "--keep-caps", "--mount", "--propagation", "slave"];

/** Why this user cannot have a namespace to mount in, with the cure. Undefined if they can. */
export function userNamespaceProblem(): string | undefined {
  if (!findProgram(UNSHARE[0]!)) return "there is no unshare command; install util-linux 2.35 or later";
  const { code, output } = capture([...UNSHARE, "/bin/sh", "-c", ":"]);
  if (code === 0) return undefined;
  const cure =
    "ask root to allow them (user.max_user_namespaces, kernel.apparmor_restrict_unprivileged_userns), or run as root";
  return `user namespaces are not available (${output.split("\n")[0]}); ${cure}`;
}
