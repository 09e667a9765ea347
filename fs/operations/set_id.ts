import { chmod } from "../../sys/files/attributes.ts";
import { S } from "../../sys/runtime/constants.ts";
import { groupsOf } from "../../sys/process/proc.ts";
import type { Stat } from "../../sys/files/stat.ts";
import type { Caller } from "../state/requests.ts";
import type { Node } from "../state/node.ts";
import type { Volume } from "../state/volume.ts";

type Needs = Pick<Volume, "kernel" | "owners" | "tree">;

/**
 * Clears the bits that a change by `caller` does not leave, as tmpfs does: set-user-ID, and set-group-ID if the file
 * is executable by its group or the caller is not in that group.
 */
export function dropSetId(volume: Needs, node: Node, stat: Stat, caller: Caller): void {
  if (!(stat.mode & (S.ISUID | S.ISGID)) || node.children) return;
  const { gid } = volume.owners.areRecorded ? node.owner : stat;
  const keepsGroup = !(stat.mode & S.IXGRP) &&
    (caller.uid === 0 || caller.gid === gid || groupsOf(caller.pid).includes(gid));
  const mode = stat.mode & ~S.ISUID & ~(keepsGroup ? 0 : S.ISGID);
  if (mode === stat.mode) return;
  volume.tree.holding(node, (fd) => chmod(fd, mode & S.PERMISSIONS));
  volume.kernel.expireStatus(node.id);
}
