import type { MapCall, NameCall, ObjectCall, ProtectCall, ResizeCall, SyncCall, UnmapCall } from "../rules/calls.ts";
import * as is from "../rules/conditions.ts";
import { constantsWith, MAP, NOFD, OPEN, PROT } from "../rules/constants.ts";
import { defineProfile } from "../rules/derive.ts";
import { typedMemory } from "../rules/policy.ts";
import * as other from "../rules/posix.ts";
import type { Profile } from "../rules/profile.ts";
import { posix, rulesOf } from "../rules/rule.ts";

const MANUAL = "xnu 11417, bsd/kern/kern_mman.c";
const mman = rulesOf(MANUAL);
const shm = rulesOf("xnu 11417, bsd/kern/posix_shm.c");
const rule = mman<MapCall>;

const EXTENSIONS = "32BIT ANON ANONYMOUS FILE HASSEMAPHORE NORESERVE RENAME";
const PAGE = "the page size, which is 16 KiB";
const unaligned = { ...is.unalignedAddress, when: `the address is not a multiple of ${PAGE}` };
const tooLong = shm("ENAMETOOLONG", is.nameLongerThan(31));

export const macos: Profile = defineProfile({
  name: "macos",
  title: "macOS",
  manual: MANUAL,
  scope: "all",
  constants: constantsWith(...EXTENSIONS.split(" ").map((name) => `MAP_${name}`)),
  traits: {
    pageSize: 16384,
    roundsSize: true,
    nestedNames: true,
    protection: (prot) => prot === PROT.NONE ? prot : prot | PROT.READ,
  },
  rules: {
    mmap: [
      rule("EINVAL", is.emptyLength),
      rule("EINVAL", { ...is.unalignedOffset, when: `the offset is negative or not a multiple of ${PAGE}` }),
      rule("EINVAL", { ...is.unalignedFixed, when: `MAP_FIXED names an address that is not a multiple of ${PAGE}` }),
      rule("EINVAL", is.unknownFlags),
      rule("EINVAL", is.notOneType),
      rule("EINVAL", {
        name: "anonymous-descriptor",
        when: "MAP_ANON is given a descriptor other than -1",
        applies: (call) => (call.flags & MAP.ANON) !== 0 && call.fd !== NOFD,
      }),
      posix("ENOMEM", is.fixedTooLow),
      posix("ENOMEM", is.fixedTooHigh),
      rule("EBADF", is.badDescriptor),
      posix("EOVERFLOW", is.offsetOverflow),
      rule(
        "EINVAL",
        is.onFile(
          "shm-shared",
          "an shm object is mapped without MAP_SHARED",
          (file, call) => file.kind === "shm" && !is.isShared(call),
        ),
      ),
      shm(
        "EPERM",
        is.onFile(
          "shm-writable",
          "an shm object is mapped for writing through a descriptor that is only open for reading",
          (file, call) => file.kind === "shm" && is.wantsWrite(call) && !file.writable,
        ),
      ),
      shm<MapCall>("EINVAL", {
        ...is.pastLastPage,
        when: "the shm object has no size yet, or the range runs past its last page",
        applies: (call, profile) => call.file?.kind === "shm" && is.pastLastPage.applies(call, profile),
      }),
      rule("ENODEV", is.onFile("no-device", "it is a character device", (file) => file.kind === "device")),
      rule("EINVAL", is.kindIsNot(["shm", "file", "typed"], "mappable", "it is not a file or an shm object")),
      rule("EACCES", is.notReadable),
      rule("EACCES", is.sharedWriteNotWritable),
      typedMemory("ENXIO", is.outsideDevice),
      typedMemory("ENOMEM", is.poolExhausted),
      rule("ENOMEM", is.noAddresses),
    ],
    mprotect: [
      mman<ProtectCall>("EINVAL", unaligned),
      mman("ENOMEM", other.protectsHole),
      mman("EACCES", other.protectsReadOnly),
    ],
    munmap: [
      mman<UnmapCall>("EINVAL", unaligned),
      mman<UnmapCall>("EINVAL", is.emptyLength),
      mman("EINVAL", other.unmapsOutside),
    ],
    msync: [
      mman<SyncCall>("EINVAL", unaligned),
      mman("EINVAL", other.badSyncFlags),
      mman("ENOMEM", other.syncsHole),
    ],
    shm_open: [
      shm<NameCall>("EFAULT", {
        name: "no-shm-anon",
        when: "there is no SHM_ANON",
        applies: (call) => call.isAnonymous,
      }),
      tooLong,
      rulesOf("macOS SDK 26.4, shm_open(2)")("EINVAL", is.openFlagsBeyond(OPEN.CREAT | OPEN.EXCL | OPEN.TRUNC)),
      shm<NameCall>("EINVAL", {
        name: "no-truncate",
        when: "O_TRUNC names an object that has a size",
        fix: "unlink the old object, and create a new one with O_EXCL",
        applies: (call) => (call.flags & OPEN.TRUNC) !== 0 && call.isSized,
      }),
    ],
    shm_unlink: [shm("EINVAL", is.nameLongerThan(31))],
    sem_open: [rulesOf("xnu 11417, bsd/kern/posix_sem.c")("ENAMETOOLONG", is.nameLongerThan(30))],
    ftruncate: [
      shm<ResizeCall>("EINVAL", {
        name: "one-ftruncate",
        when: "an shm object can be given a size only once",
        fix: "let only the creator (O_CREAT|O_EXCL) call ftruncate, once, with the final size",
        applies: (call) => call.kind === "shm" && call.isSized === true,
      }),
    ],
    posix_fallocate: [
      rulesOf("xnu 11417, bsd/kern/syscalls.master")("ENOSYS", is.onShm("no-fallocate", "there is no posix_fallocate")),
    ],
    read: [shm<ObjectCall>("ENXIO", is.onShm("map-only", "an shm object cannot be read, only mapped"))],
    write: [shm<ObjectCall>("ENXIO", is.onShm("map-only", "an shm object cannot be written, only mapped"))],
  },
  behaviours: {
    "large-pages": "Pages are 16 KiB, as on Apple silicon. sysconf and getpagesize say so, and mappings are aligned.",
    "rounded-size": "fstat gives an shm object's size rounded up to whole pages.",
    "protection-implies-read": "PROT_WRITE and PROT_EXEC also allow reading.",
  },
  modelOnly: other.kernelLimits("address-room"),
  omitted: {
    "MAP_JIT, and memory that is writable and executable at once": "That depends on how a program is signed.",
    "MAP_NOCACHE, MAP_NOEXTEND, MAP_RESILIENT_* and VM tags in place of a descriptor":
      "A program that is compiled here cannot name them.",
    "Names that differ only in a leading slash": "They are two objects there, and one here.",
    "Limits on memory, locking and the number of regions": "The sources that are cited give none.",
  },
});
