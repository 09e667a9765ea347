/** Passing descriptors over Unix sockets. */
import { encode } from "../base/text.ts";
import { O } from "../runtime/constants.ts";
import { check, getInt64, libc, setInt64, struct } from "../runtime/libc.ts";
import { runtime } from "../runtime/runtime.ts";

const AF_UNIX = 1;
const SOCK = { STREAM: 1, DGRAM: 2 } as const;
const SOL_SOCKET = 1;
const SCM_RIGHTS = 1;
const MSG = { DONTWAIT: 0x40, CMSG_CLOEXEC: 0x40000000 } as const;

/** One buffer holds a `msghdr`, its `iovec`, a control message with one descriptor, and one byte of data. */
const AT = { name: 0, nameLength: 8, iov: 16, iovLength: 24, control: 32, controlLength: 40 } as const;
const IOVEC = 56;
const CONTROL = { start: 72, level: 80, type: 84, fd: 88, length: 20, space: 24 } as const;
const DATA = 96;

function message(): ReturnType<typeof struct> {
  const { bytes, view } = struct(DATA + 1);
  const base = runtime.addressOf(bytes);
  setInt64(view, AT.iov, base + IOVEC);
  setInt64(view, AT.iovLength, 1);
  setInt64(view, AT.control, base + CONTROL.start);
  setInt64(view, AT.controlLength, CONTROL.space);
  setInt64(view, IOVEC, base + DATA);
  setInt64(view, IOVEC + 8, 1);
  return { bytes, view };
}

/** An address in the abstract namespace, which leaves no file behind. */
function abstractAddress(name: string): Uint8Array {
  const path = encode(name);
  const { bytes, view } = struct(3 + path.length);
  view.setUint16(0, AF_UNIX, true);
  bytes.set(path, 3);
  return bytes;
}

export function socketPair(): [number, number] {
  const { bytes, view } = struct(8);
  check(libc.socketpair(AF_UNIX, SOCK.STREAM | O.CLOEXEC, 0, bytes));
  return [view.getInt32(0, true), view.getInt32(4, true)];
}

const DAEMON_NOTICE = { facility: 3 << 3, level: 5, withPid: 1 } as const;
/** libc keeps the address of the name. */
let syslogName: Uint8Array | undefined;

/** Sends a line to the system's log, if there is one. */
export function syslog(name: string, line: string): void {
  if (!syslogName) {
    const bytes = encode(name);
    (syslogName = struct(bytes.length + 1).bytes).set(bytes);
    libc.openlog(syslogName, DAEMON_NOTICE.withPid, DAEMON_NOTICE.facility);
  }
  libc.syslog(DAEMON_NOTICE.level, encode("%s\0"), encode(`${line}\0`));
}

export function datagramSocket(): number {
  return check(libc.socket(AF_UNIX, SOCK.DGRAM | O.CLOEXEC, 0));
}

/** Sends `fd` to the datagram socket bound to `name`. It never blocks. */
export function sendDescriptor(socket: number, name: string, fd: number): void {
  const { bytes, view } = message();
  const address = abstractAddress(name);
  setInt64(view, AT.name, runtime.addressOf(address));
  view.setUint32(AT.nameLength, address.length, true);
  setInt64(view, CONTROL.start, CONTROL.length);
  view.setInt32(CONTROL.level, SOL_SOCKET, true);
  view.setInt32(CONTROL.type, SCM_RIGHTS, true);
  view.setInt32(CONTROL.fd, fd, true);
  check(libc.sendmsg(socket, bytes, MSG.DONTWAIT));
}

/** Takes a descriptor that is already waiting on `socket`. */
export function receiveDescriptor(socket: number): number | undefined {
  const { bytes, view } = message();
  const received = libc.recvmsg(socket, bytes, MSG.DONTWAIT | MSG.CMSG_CLOEXEC);
  if (received <= 0 || getInt64(view, AT.controlLength) < CONTROL.length) return undefined;
  return view.getInt32(CONTROL.fd, true);
}
