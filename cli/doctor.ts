import { CONTAINER_CURE, kernelHasPassthrough, kernelRelease, mayMount, mountProblem } from "../fs/mounting/attach.ts";
import { makeRunDirectory, removeRunDirectory } from "../fs/drivers/preload/run_directory.ts";
import { SystemError } from "../sys/base/errno.ts";
import { inInitialUserNamespace, self } from "../sys/process/identity.ts";
import { findProgram } from "../sys/process/processes.ts";
import { glibcVersion, hasOldGlibc } from "../sys/runtime/libc.ts";
import { Arguments } from "./support/arguments.ts";
import { builtLibrary, COMPILER_CURE, findCompiler } from "./support/c_library.ts";
import { print, table, toJson } from "./support/output.ts";
import { deviceProblem, findAbilities, mountsAsItIs, userNamespaceProblem } from "./support/abilities.ts";

export const help = `Usage: mmapfs doctor [--json]

Checks this machine. It says whether \`run\` works and what it will use, which mode a mount will get, and how to get a
better one. It exits with 1 if no mount can be made, even though \`run\` works without one. --json has every check.`;

interface Check {
  readonly name: string;
  readonly ok: boolean;
  readonly detail: string;
}

const check = (name: string, problem: string | undefined, good: string): Check => ({
  name,
  ok: !problem,
  detail: problem ?? good,
});

/** Why `run` would fail, with the cure. It takes the same first steps. */
function obstacleToRun(needsDirectory: boolean): string | undefined {
  try {
    builtLibrary({ isQuiet: true });
    if (needsDirectory) removeRunDirectory(makeRunDirectory(undefined));
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    return error.message;
  }
}

/** What `run` will make /dev/shm of. */
function planOfRun() {
  const { mounts, whyNoFuse } = findAbilities();
  const store = !whyNoFuse ? "mount" : mounts === "nowhere" ? "directory" : "tmpfs";
  const plan = {
    mount: "It will use a FUSE mount, or with --driver preload a plain tmpfs, which is faster.",
    tmpfs: `It will use a tmpfs, since ${whyNoFuse}.`,
    directory: `It will use a directory under TMPDIR, since ${whyNoFuse}.`,
  }[store];
  const obstacle = obstacleToRun(store !== "mount");
  return {
    store,
    advice: obstacle ? `\`mmapfs run\` does not work yet. ${obstacle}.` : `\`mmapfs run\` works. ${plan}`,
  };
}

function glibcProblem(): string | undefined {
  if (!hasOldGlibc()) return undefined;
  return `${glibcVersion()} puts objects in /dev or /run unless /dev/shm is a tmpfs; before 2.34, use \`mmapfs run\` or ` +
    "preload the preload library, and expect sem_open to stay outside the mount";
}

export function run(given: string[]): number {
  const args = new Arguments("doctor", given, { switches: ["--json"] }).limit(0);
  const [privileged, helper, compiler] = [mayMount(), findProgram("fusermount3"), findCompiler()];
  const [release, isOld] = [kernelRelease(), !kernelHasPassthrough()];
  const noRoot = privileged
    ? "root only in a user namespace, where passthrough is refused"
    : self().uid === 0
    ? `root, but without CAP_SYS_ADMIN; ${CONTAINER_CURE}`
    : "not root, which passthrough needs";
  const cannotMount = mountProblem() ??
    (privileged && !mountsAsItIs() ? "a security policy forbids it; see AppArmor or SELinux" : undefined);
  const checks = [
    check(
      "kernel",
      isOld ? `${release} has no FUSE passthrough; that came in 6.9` : undefined,
      `${release}, new enough for passthrough`,
    ),
    check("/dev/fuse", deviceProblem(), "can be opened"),
    check("privileges", privileged && inInitialUserNamespace() ? undefined : noRoot, "CAP_SYS_ADMIN"),
    check(
      "fusermount3",
      helper ? undefined : "missing, and a mount without root needs it; install fuse3",
      helper ?? "",
    ),
    check("user namespaces", userNamespaceProblem(), "available, for `run` without root"),
    check(
      "cc",
      compiler
        ? undefined
        : `missing, and \`run\` needs it unless the preload library has been built; ${COMPILER_CURE}`,
      compiler?.join(" ") ?? "",
    ),
    check("glibc", glibcProblem(), `${glibcVersion()}, whose shm_open takes any /dev/shm`),
    check("mounting", cannotMount, "allowed"),
  ] as const;
  const [kernel, device, privileges, , namespaces, , glibc, mounting] = checks;
  const plan = planOfRun();
  const mode = !device.ok || cannotMount ? "none" : kernel.ok && privileges.ok ? "passthrough" : "page-cache";
  const better = [!kernel.ok && "on Linux 6.9 or later", !privileges.ok && "as root"].filter(Boolean).join(" and ");
  const advice = `${plan.advice}\n` + {
    "none": `You cannot mount yet, which only \`mmapfs mount\` and a few options need.`,
    "passthrough": "You will get passthrough mode, the best: mappings run at tmpfs speed.",
    "page-cache":
      `You will get page-cache mode, where large mappings are slow to write. For passthrough, mount ${better}.`,
  }[mode];
  // Where one thing stands in the way, the failures that follow from it would only mislead.
  const needed = mode === "none" ? [device.ok ? mounting : device] : [kernel, privileges, glibc];
  if (mode !== "none" && plan.store === "directory") needed.push(namespaces);
  const rows = checks.filter((it) => it.ok || needed.includes(it)).map((
    { name, ok, detail },
  ) => [name, ok ? ["green", "ok"] as const : ["yellow", "no"] as const, detail]);
  print(
    args.has("--json")
      ? toJson({ mode, run: plan.store, advice, checks })
      : [advice, "", ...table(["CHECK", "", "DETAIL"], rows)].join("\n"),
  );
  return mode === "none" ? 1 : 0;
}
