/** How to write a call so that a rule has no quarrel with it. */
import type { Reason } from "./errors.ts";

const ASK_PAGE_SIZE = "get the page size from sysconf(_SC_PAGESIZE), and use multiples of that";
const STAY_WITHIN = "give the object its size first, and map no more than that";
const CHOOSE_ADDRESS = "let the system choose the address, and use MAP_FIXED only inside a mapping of your own";
const USE_SHARED = "map it with MAP_SHARED, and copy what must stay private";
const USE_FILE = "map a regular file or an shm object, and use MAP_ANON in place of /dev/zero";
const OPEN_FOR_BOTH = "open it with O_RDWR, or ask for no more than PROT_READ";

/** By the name of a rule, for those that have no `fix` of their own. */
const ADVICE: readonly (readonly [names: string, advice: string])[] = [
  ["aligned-address aligned-offset usable-offset whole-pages", ASK_PAGE_SIZE],
  ["within-object within-file within-device refused-growth", STAY_WITHIN],
  ["valid-address address-range no-overlay no-replace segment-aligned", CHOOSE_ADDRESS],
  ["no-private shared-only shm-shared", USE_SHARED],
  ["mappable no-device regular-file file-or-device stream-file", USE_FILE],
  ["open-for-reading open-for-writing open-mode shm-writable", OPEN_FOR_BOTH],
  ["known-flags validated-flags no-sysram growsdown", "leave the flag out"],
  ["known-protection no-prot-none", "use only PROT_READ, PROT_WRITE and PROT_EXEC"],
  ["one-type", "give exactly one of MAP_SHARED and MAP_PRIVATE"],
  ["positive-length", "do not make the call for an empty range"],
  ["anonymous-descriptor nofd", "with MAP_ANON, pass -1 as the descriptor and 0 as the offset"],
  ["open-descriptor", "map an open descriptor; where there is no MAP_ANON, use an shm object"],
  ["no-shared-anonymous shm-only no-shm-anon", "use an object from shm_open, and unlink its name at once"],
  ["whole-object zero-offset", "map the whole object, from offset 0"],
  ["freeze=first-map", "give the object its final size before anyone maps it"],
  ["no-mremap", "map the new size, and unmap the old"],
  ["open-flags", "pass only an access mode, O_CREAT, O_EXCL and O_TRUNC; shm_open sets FD_CLOEXEC itself"],
  ["no-fallocate", "size an shm object with ftruncate"],
  ["object-lock", "lock a regular file, or put the lock in the object's memory"],
  ["map-only", "map the object, and copy with memcpy"],
  ["device-only data-space one-device unshared-pages", "map one character device over a buffer from malloc"],
];

export function adviceFor({ name, fix }: Reason): string {
  return fix ?? ADVICE.find(([names]) => names.split(" ").includes(name))?.[1] ??
    "check for this error, and do without the call";
}
