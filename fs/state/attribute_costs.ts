/** What extended attributes count for. */
import { isOwnAttribute } from "../../shm/store/metadata.ts";
import { getAttribute, listAttributes } from "../../sys/files/attributes.ts";

/** What tmpfs charges for an attribute, beyond its name and value. */
const OVERHEAD_BYTES = 40;

export const costOf = (name: string, value: Uint8Array | undefined): number =>
  value ? OVERHEAD_BYTES + name.length + value.length : 0;

/** Of all that a file has, ACLs included. */
export function attributeBytesOf(fd: number): number {
  return listAttributes(fd).filter((name) => !isOwnAttribute(name))
    .reduce((sum, name) => sum + costOf(name, getAttribute(fd, name)), 0);
}
