/**
 * Enforces ACLs on a connection where the kernel does not: one with xattr=off, or one that release 0.1.0 made. The
 * kernel has checked the mode bits, so this only ever refuses more.
 */
import { groupsOf } from "../../sys/process/proc.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import type { Node } from "../state/node.ts";
import type { Caller } from "../state/requests.ts";
import type { Volume } from "../state/volume.ts";
import type { ExtendedAttributes } from "./extended_attributes.ts";

export const ACCESS = { READ: 4, WRITE: 2, SEARCH: 1 } as const;

/** `struct posix_acl_xattr_entry`, after a header of four bytes. */
const ENTRY = { first: 4, tag: 0, permissions: 2, id: 4, bytes: 8 } as const;
const TAG = { USER: 2, GROUP_OBJ: 4, GROUP: 8, MASK: 16, OTHER: 32 } as const;
const DENIED: Reason = { name: "acl", errno: "EACCES", manual: "acl(5)", when: "its ACL does not allow that" };

/** For a caller who is not the owner. */
function allows(acl: Uint8Array, owningGroup: number, caller: Caller, wanted: number): boolean {
  const view = new DataView(acl.buffer, acl.byteOffset + ENTRY.first, acl.length - ENTRY.first);
  const entries = Array.from({ length: view.byteLength / ENTRY.bytes }, (_, index) => index * ENTRY.bytes).map((
    at,
  ) => ({
    tag: view.getUint16(at + ENTRY.tag, true),
    allows: (view.getUint16(at + ENTRY.permissions, true) & wanted) === wanted,
    id: view.getUint32(at + ENTRY.id, true),
  }));
  const tagged = (...tags: number[]) => entries.filter(({ tag }) => tags.includes(tag));
  const groups = [caller.gid, ...groupsOf(caller.pid)];
  const asUser = tagged(TAG.USER).filter(({ id }) => id === caller.uid);
  const asMember = tagged(TAG.GROUP, TAG.GROUP_OBJ).filter(({ tag, id }) =>
    groups.includes(tag === TAG.GROUP ? id : owningGroup)
  );
  const matching = asUser.length > 0 ? asUser : asMember;
  if (matching.length > 0) {
    return matching.some(({ allows }) => allows) && tagged(TAG.MASK).every(({ allows }) => allows);
  }
  // A caller in another pid namespace may be in any group.
  return tagged(TAG.OTHER, ...caller.pid === 0 ? [TAG.GROUP, TAG.GROUP_OBJ] : []).every(({ allows }) => allows);
}

export class Acls {
  readonly #volume: Pick<Volume, "kernel" | "tree" | "events" | "nameOf">;
  readonly #attributes: ExtendedAttributes;

  constructor(volume: Pick<Volume, "kernel" | "tree" | "events" | "nameOf">, attributes: ExtendedAttributes) {
    this.#volume = volume;
    this.#attributes = attributes;
  }

  /** Throws unless `caller` has this access to `node`, and may search each directory above it. */
  check(node: Node, access: number, call: string, caller: Caller): void {
    const { kernel, tree, events } = this.#volume;
    if (kernel.enforcesAcls || caller.uid === 0 || !this.#attributes.mayExist) return;
    for (let at: Node | undefined = node, wanted = access; at; at = at.links[0]?.parent, wanted = ACCESS.SEARCH) {
      const acl = this.#attributes.get(at, "system.posix_acl_access");
      const owner = acl && tree.stat(at);
      if (owner && owner.uid !== caller.uid && !allows(acl, owner.gid, caller, wanted)) {
        throw events.refuse(caller, this.#volume.nameOf(at), call, DENIED);
      }
    }
  }
}
