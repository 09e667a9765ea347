import { FILESYSTEM_TYPE, mountAt } from "../../fs/drivers/mount_table.ts";
import { SystemError } from "../../sys/base/errno.ts";
import { mountTable } from "../../sys/files/mounts.ts";
import type { Arguments } from "./arguments.ts";

/** The directory that a command names, or else the only mount that there is. */
export function namedOrOnlyMount(args: Arguments): string {
  if (args.limit(1).operands.length > 0) return args.directory();
  const visible = mountTable().filter(({ type, isWhole, path, device }) =>
    type === FILESYSTEM_TYPE && isWhole && mountAt(path, device)
  );
  // A bind mount of the whole is the same mount.
  const paths = visible.filter(({ device }, index) => visible.findIndex((each) => each.device === device) === index)
    .map(({ path }) => path);
  if (paths.length === 1) return paths[0]!;
  if (paths.length > 1) throw args.mistake(`There are ${paths.length} mounts, so name one: ${paths.join(", ")}`);
  throw new SystemError("ENOENT", "There is no mmapfs mount here; make one with `mmapfs mount DIR`");
}
