import type { MapCall, NameCall, ObjectCall, ProtectCall, ResizeCall, SyncCall, UnmapCall } from "../rules/calls.ts";
import * as is from "../rules/conditions.ts";
import { constantsWith, MAP, NOFD, OPEN, PROT } from "../rules/constants.ts";
import { defineProfile } from "../rules/derive.ts";
import { typedMemory } from "../rules/policy.ts";
import * as other from "../rules/posix.ts";
import type { Profile } from "../rules/profile.ts";
import { otherRulesOf, posix, rulesOf } from "../rules/rule.ts";

const MANUAL = "xnu 11417, bsd/kern/kern_mman.c";
const mman = rulesOf(MANUAL);
const shm = rulesOf("xnu 11417, bsd/kern/posix_shm.c");
const rule = mman<MapCall>;

const sem = rulesOf("xnu 11417, bsd/kern/posix_sem.c")<NameCall>;
const generic = rulesOf("xnu 11417, bsd/kern/sys_generic.c")<ObjectCall>;
const vmMap = rulesOf("xnu 11417, osfmk/vm/vm_map.c");
const vfs = otherRulesOf("xnu 11417, bsd/vfs/vfs_syscalls.c");
const descriptors = otherRulesOf("xnu 11417, bsd/kern/kern_descrip.c");
const systemV = otherRulesOf("xnu 11417, bsd/kern/sysv_shm.c");

/** What MAP_ANON's descriptor may hold: a tag, a superpage size, VM_FLAGS_PURGABLE and VM_FLAGS_4GB_CHUNK. */
const VM_FLAGS = 0xff070006;
const PAGE_ZERO = 1n << 32n;
const SEM_VALUE_MAX = 32767;
const WRITE_AND_EXECUTE = PROT.WRITE | PROT.EXEC;
const EXTENSIONS = "32BIT ANON ANONYMOUS FILE HASSEMAPHORE NORESERVE RENAME";
const PAGE = "the page size, which is 16 KiB";
const unaligned = { ...is.unalignedAddress, when: `the address is not a multiple of ${PAGE}` };
const tooLong = shm("ENAMETOOLONG", is.nameLongerThan(31));

const writableAndExecutable = {
  name: "write-xor-execute",
  when: "on Apple silicon, only memory from MAP_JIT can be writable and executable at once",
  fix: "write the code first, and then mprotect it to PROT_READ|PROT_EXEC; or use MAP_JIT there",
  applies: (call: { readonly prot: number }) => (call.prot & WRITE_AND_EXECUTE) === WRITE_AND_EXECUTE,
};
const notRead = is.onShm("map-only", "an shm object cannot be read, only mapped");
const notWritten = is.onShm("map-only", "an shm object cannot be written, only mapped");
const noLocks = { name: "object-lock", when: "an shm object cannot be locked" };

const absent = (source: string, calls: string, name: string, what: string, fix: string) =>
  otherRulesOf(source)(calls, "ENOSYS", { name, when: `there ${what}`, fix, note: "absent" });
const [LIBPTHREAD, SYSCALLS] = ["libpthread, include/pthread/pthread.h", "xnu 11417, bsd/kern/syscalls.master"];

export const macos: Profile = defineProfile({
  name: "macos",
  title: "macOS",
  manual: MANUAL,
  scope: "all",
  constants: constantsWith(...EXTENSIONS.split(" ").map((name) => `MAP_${name}`)),
  macros: /apple|darwin|mac_?os|osx|^__MACH__$|_MAC$/i,
  limits: { lowestAddress: PAGE_ZERO },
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
        when: "MAP_ANON is given a descriptor that is neither -1 nor a set of VM flags, such as 0",
        applies: (call) => (call.flags & MAP.ANON) !== 0 && call.fd !== NOFD && (call.fd & ~VM_FLAGS) !== 0,
      }),
      rulesOf("xnu 11417, bsd/kern/mach_loader.c")("ENOMEM", {
        ...is.fixedTooLow,
        when: "MAP_FIXED names an address below 4 GiB, which page zero covers",
      }),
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
      shm("EINVAL", {
        ...is.onFile(
          "shm-no-execute",
          "an shm object cannot be mapped with PROT_EXEC",
          (file, call) => file.kind === "shm" && (call.prot & PROT.EXEC) !== 0,
        ),
        fix: "keep code in anonymous memory, or in a regular file",
      }),
      rule("ENODEV", is.onFile("no-device", "it is a character device", (file) => file.kind === "device")),
      rule("EINVAL", is.kindIsNot(["shm", "file", "typed"], "mappable", "it is not a file or an shm object")),
      rule("EACCES", is.notReadable),
      rule("EACCES", is.sharedWriteNotWritable),
      vmMap<MapCall>("EACCES", writableAndExecutable),
      typedMemory("ENXIO", is.outsideDevice),
      typedMemory("ENOMEM", is.poolExhausted),
      rule("ENOMEM", is.noAddresses),
    ],
    mprotect: [
      mman<ProtectCall>("EINVAL", unaligned),
      mman("ENOMEM", other.protectsHole),
      mman("EACCES", other.protectsReadOnly),
      vmMap<ProtectCall>("EACCES", writableAndExecutable),
    ],
    munmap: [
      mman<UnmapCall>("EINVAL", unaligned),
      mman<UnmapCall>("EINVAL", is.emptyLength),
      mman("EINVAL", other.unmapsOutside),
    ],
    msync: [
      mman<SyncCall>("EINVAL", unaligned),
      mman("EINVAL", other.badSyncFlags),
      mman<SyncCall>("EINVAL", is.emptyLength),
      mman("ENOMEM", other.syncsHole),
    ],
    shm_open: [
      shm<NameCall>("EFAULT", {
        name: "no-shm-anon",
        when: "there is no SHM_ANON",
        note: "absent",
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
    sem_open: [
      sem("ENAMETOOLONG", is.nameLongerThan(30)),
      sem("EINVAL", {
        name: "semaphore-value",
        when: `a new semaphore's value is above ${SEM_VALUE_MAX}`,
        fix: `keep the value within ${SEM_VALUE_MAX}`,
        applies: ({ flags, value = 0 }) => (flags & OPEN.CREAT) !== 0 && value > SEM_VALUE_MAX,
      }),
    ],
    ftruncate: [
      shm<ResizeCall>("EINVAL", {
        name: "one-ftruncate",
        when: "an shm object can be given a size only once",
        fix: "let only the creator (O_CREAT|O_EXCL) call ftruncate, once, with the final size",
        applies: (call) => call.kind === "shm" && call.isSized === true,
      }),
    ],
    posix_fallocate: [
      rulesOf(SYSCALLS)("ENOSYS", { ...is.onShm("no-fallocate", "there is no posix_fallocate"), note: "absent" }),
    ],
    read: [shm<ObjectCall>("ENXIO", notRead)],
    write: [shm<ObjectCall>("ENXIO", notWritten)],
    pread: [generic("ESPIPE", notRead)],
    pwrite: [generic("ESPIPE", notWritten)],
  },
  otherRules: [
    otherRulesOf("macOS hier(7)")("path", "ENOENT", is.noDevShm),
    otherRulesOf("xnu 11417, libsyscall/wrappers/posix_sem_obsolete.c")("sem_init sem_destroy sem_getvalue", "ENOSYS", {
      name: "unnamed-semaphore",
      when: "sem_init, sem_destroy and sem_getvalue compile, and always fail",
      fix: "use sem_open, or a mutex and a condition variable, and keep the count yourself",
    }),
    vfs("fchmod fchown", "EINVAL", {
      name: "object-owner",
      when: "an shm object's mode and owner cannot be changed",
      fix: "give shm_open the final mode, with a umask that allows it",
    }),
    vfs("lseek", "ENOTSUP", {
      name: "object-seek",
      when: "an shm object has no position",
      fix: "get its size from fstat",
    }),
    vfs("fsync fdatasync", "ENOTSUP", {
      name: "object-sync",
      when: "an shm object cannot be synced",
      fix: "leave the call out",
    }),
    descriptors("flock", "ENOTSUP", noLocks),
    descriptors("fcntl lockf", "EBADF", noLocks),
    otherRulesOf(MANUAL)("mlockall", "ENOSYS", {
      name: "no-mlockall",
      when: "mlockall compiles, and always fails",
      fix: "mlock the ranges that matter",
    }),
    systemV("shmget", "EINVAL", {
      name: "segment-size",
      when: "by default a System V segment has at most 4 MiB",
      fix: "use shm_open and mmap, which have no such limit",
      applies: (call) => call.amount > 4n << 20n,
    }),
    systemV("shmget", "ENOSPC", {
      name: "segment-count",
      when: "by default the system has at most 32 System V segments",
      fix: "use shm_open and mmap, which have no such limit",
      applies: (call) => call.count >= 32,
    }),
    systemV("shmat", "EMFILE", {
      name: "attached-segments",
      when: "by default a process can attach at most 8 System V segments",
      fix: "detach a segment first, or use shm_open and mmap",
      applies: (call) => call.count >= 8,
    }),
    otherRulesOf("libpthread, src/pthread_cond.c")("pthread_condattr_setpshared", "EINVAL", {
      name: "shared-condition",
      when: "a wait fails if another process waits with the mutex at another address",
      fix: "wait on a named semaphore instead",
      note: "sometimes",
      applies: (call) => call.amount !== 0n,
    }),
    absent(
      SYSCALLS,
      "sem_timedwait sem_clockwait",
      "no-timed-semaphore",
      "is no timed wait on a semaphore",
      "use a condition variable, or poll with sem_trywait",
    ),
    absent(SYSCALLS, "memfd_create", "no-memfd", "is no memfd_create", "use shm_open, and unlink the name at once"),
    absent(SYSCALLS, "mq_open", "no-message-queue", "are no POSIX message queues", "use a Unix datagram socket"),
    absent(
      LIBPTHREAD,
      "pthread_mutex_timedlock pthread_mutex_clocklock pthread_rwlock_timedrdlock pthread_rwlock_timedwrlock",
      "no-timed-lock",
      "are no timed locks",
      "poll with the try form of the call",
    ),
    absent(
      LIBPTHREAD,
      "pthread_mutexattr_setrobust",
      "no-robust-mutex",
      "are no robust mutexes",
      "use flock on a regular file, which ends with its holder",
    ),
    absent(
      LIBPTHREAD,
      "pthread_condattr_setclock",
      "no-condition-clock",
      "is no choice of a condition variable's clock",
      "wait on the default clock",
    ),
    absent(
      LIBPTHREAD,
      "pthread_barrier_init",
      "no-barrier",
      "are no barriers",
      "use a mutex, a condition variable and a count",
    ),
    absent(LIBPTHREAD, "pthread_spin_init", "no-spin-lock", "are no POSIX spin locks", "use a mutex"),
  ],
  behaviours: {
    "large-pages": "Pages are 16 KiB, as on Apple silicon. sysconf and getpagesize say so, and mappings are aligned.",
    "rounded-size": "fstat gives an shm object's size rounded up to whole pages.",
    "protection-implies-read": "PROT_WRITE and PROT_EXEC also allow reading.",
  },
  modelOnly: other.kernelLimits("address-room"),
  omitted: {
    "MAP_JIT, MAP_NOCACHE, MAP_NOEXTEND and MAP_RESILIENT_*": "A program that is compiled here cannot name them.",
    "Names that differ only in a leading slash": "They are two objects there, and one here.",
    "Limits on memory, locking and the number of regions": "The sources that are cited give none.",
  },
});
