/** Each opcode's way from request to operation to reply. A handler returns or throws; the dispatcher replies. */
import { CALL_IOCTL } from "../../../shm/protocol/messages.ts";
import { ERRNO, SystemError } from "../../../sys/base/errno.ts";
import { encode, encodeList } from "../../../sys/base/text.ts";
import type { Filesystem } from "../../filesystem.ts";
import { LIMITS } from "../../options/limits.ts";
import type { RequestKind } from "../../state/counters.ts";
import { IOCTL_DIR, OPCODE } from "./abi.ts";
import type { Reply } from "./reply.ts";
import type { Request } from "./request.ts";

export interface Handler {
  readonly kind: RequestKind;
  /** If it gives a function, that is a Remainder. A number is an errno that is a usual answer, and no failure. */
  readonly run: (fs: Filesystem, request: Request, reply: Reply) => unknown;
  /** The kernel expects no reply. */
  readonly silent?: boolean;
}

const nothing: Handler = { kind: "other", run: () => {} };

function create(fs: Filesystem, request: Request, reply: Reply): void {
  const { flags, mode } = request.createIn();
  const name = request.opcode === OPCODE.TMPFILE ? undefined : request.string();
  const [entry, opened] = fs.create(request.nodeid, name, flags, mode, request);
  reply.entryOut(entry).openOut(opened);
}

/** With xattr=off the first such request is ENOSYS, and the kernel sends no more. */
function onAttributes(run: Handler["run"]): Handler {
  return {
    kind: "xattr",
    run: (fs, request, reply) => fs.subsystems.volume.options.xattr ? run(fs, request, reply) : ERRNO.ENOSYS,
  };
}

const flock: Handler = {
  kind: "flock",
  run: (fs, request) => fs.flock({ ...request.lkIn(), waits: request.opcode === OPCODE.SETLKW }, request),
};

/** Any other opcode is ENOSYS, after which the kernel does without it. It keeps fcntl locks itself. */
export const HANDLERS: Readonly<Partial<Record<number, Handler>>> = {
  [OPCODE.LOOKUP]: {
    kind: "lookup",
    run(fs, request, reply) {
      const entry = fs.lookup(request.place());
      if (entry) reply.entryOut(entry);
      else reply.noEntryOut(fs.missingNameLife(request.nodeid));
    },
  },
  [OPCODE.FORGET]: { kind: "forget", silent: true, run: (fs, request) => fs.forget(request.nodeid, request.number()) },
  [OPCODE.BATCH_FORGET]: {
    kind: "forget",
    silent: true,
    run: (fs, request) => request.batchForgetIn().forEach(({ nodeid, nlookup }) => fs.forget(nodeid, nlookup)),
  },
  [OPCODE.GETATTR]: { kind: "getattr", run: (fs, request, reply) => reply.attrOut(fs.getAttributes(request.nodeid)) },
  [OPCODE.SETATTR]: {
    kind: "setattr",
    run: (fs, request, reply) => reply.attrOut(fs.setAttributes(request.nodeid, request.setattrIn(), request)),
  },
  [OPCODE.READLINK]: {
    kind: "readlink",
    run: (fs, request, reply) => reply.bytes(encode(fs.readLink(request.nodeid))),
  },
  [OPCODE.SYMLINK]: {
    kind: "symlink",
    run: (fs, request, reply) => reply.entryOut(fs.makeSymlink(request.place(), request.string(), request)),
  },
  [OPCODE.MKNOD]: {
    kind: "mknod",
    run(fs, request, reply) {
      const { mode, rdev } = request.mknodIn();
      reply.entryOut(fs.makeNode(request.place(), mode, rdev, request));
    },
  },
  [OPCODE.MKDIR]: {
    kind: "mkdir",
    run(fs, request, reply) {
      const { mode } = request.mkdirIn();
      reply.entryOut(fs.makeDirectory(request.place(), mode, request));
    },
  },
  [OPCODE.UNLINK]: { kind: "unlink", run: (fs, request) => fs.remove(request.place(), false, request) },
  [OPCODE.RMDIR]: { kind: "rmdir", run: (fs, request) => fs.remove(request.place(), true, request) },
  [OPCODE.RENAME]: {
    kind: "rename",
    run(fs, request) {
      const newdir = request.number();
      fs.rename(request.place(), request.place(newdir), 0, request);
    },
  },
  [OPCODE.RENAME2]: {
    kind: "rename",
    run(fs, request) {
      const { newdir, flags } = request.rename2In();
      fs.rename(request.place(), request.place(newdir), flags, request);
    },
  },
  [OPCODE.LINK]: {
    kind: "link",
    run: (fs, request, reply) => reply.entryOut(fs.link(request.number(), request.place(), request)),
  },
  [OPCODE.OPEN]: {
    kind: "open",
    run: (fs, request, reply) => reply.openOut(fs.open(request.nodeid, request.openIn().flags, request)),
  },
  [OPCODE.CREATE]: { kind: "create", run: create },
  [OPCODE.TMPFILE]: { kind: "create", run: create },
  [OPCODE.READ]: {
    kind: "read",
    run(fs, request, reply) {
      const read = request.readIn();
      reply.data(read.size, (into) => fs.read(read, into, request));
    },
  },
  [OPCODE.WRITE]: {
    kind: "write",
    run(fs, request, reply) {
      const write = request.writeIn();
      reply.writeOut(fs.write(write, write.data, request));
    },
  },
  [OPCODE.COPY_FILE_RANGE]: {
    kind: "write",
    run: (fs, request, reply) => reply.writeOut(fs.copy(request.copyFileRangeIn(), request)),
  },
  [OPCODE.RELEASE]: { kind: "release", run: (fs, request) => fs.release(request.number()) },
  [OPCODE.FALLOCATE]: {
    kind: "fallocate",
    run(fs, request) {
      const { mode, offset, length } = request.fallocateIn();
      fs.allocate(request.nodeid, mode, offset, length, request);
    },
  },
  [OPCODE.LSEEK]: {
    kind: "other",
    run(fs, request, reply) {
      const { offset, whence } = request.lseekIn();
      reply.lseekOut(fs.seek(request.nodeid, offset, whence));
    },
  },
  [OPCODE.FSYNC]: { kind: "other", run: (fs, request) => fs.sync(request.nodeid, request) },
  [OPCODE.STATFS]: { kind: "statfs", run: (fs, request, reply) => reply.statfsOut(fs.usage(request.nodeid, request)) },
  [OPCODE.OPENDIR]: {
    kind: "other",
    run: (fs, request, reply) => {
      fs.openDirectory(request.nodeid, request);
      return reply.openOut();
    },
  },
  [OPCODE.READDIR]: {
    kind: "readdir",
    run(fs, request, reply) {
      const { offset, size } = request.readIn();
      reply.dirents(fs.list(request.nodeid, offset), Math.min(size, LIMITS.listing));
    },
  },
  [OPCODE.IOCTL]: {
    kind: "ioctl",
    run(fs, request, reply) {
      const { fh, flags, cmd, data } = request.ioctlIn();
      if (cmd !== CALL_IOCTL || flags & IOCTL_DIR) throw new SystemError("ENOTTY");
      reply.ioctlOut(fs.call(fh, data, request));
    },
  },
  [OPCODE.GETXATTR]: onAttributes((fs, request, reply) => {
    const room = request.getxattrIn();
    const value = fs.getAttribute(request.nodeid, request.string());
    return value ? reply.getxattrOut(value, room) : ERRNO.ENODATA;
  }),
  [OPCODE.LISTXATTR]: onAttributes((fs, request, reply) => {
    const names = fs.listAttributes(request.nodeid, request);
    reply.getxattrOut(encodeList(names), request.getxattrIn());
  }),
  [OPCODE.SETXATTR]: onAttributes((fs, request) => fs.changeAttribute(request.nodeid, request.setxattrIn(), request)),
  [OPCODE.REMOVEXATTR]: onAttributes((fs, request) =>
    fs.changeAttribute(request.nodeid, { name: request.string(), value: undefined, flags: 0 }, request)
  ),
  [OPCODE.SETLK]: flock,
  [OPCODE.SETLKW]: flock,
  [OPCODE.RELEASEDIR]: nothing,
  [OPCODE.FSYNCDIR]: nothing,
  [OPCODE.DESTROY]: nothing,
};
