import type { Session } from "../../shm/store/session.ts";
import { EVENT_RING } from "../../shm/store/session_layout.ts";
import { type ErrnoName, SystemError } from "../../sys/base/errno.ts";
import { decode, encode } from "../../sys/base/text.ts";
import { describeThread } from "../../sys/process/proc.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import type { Caller } from "./requests.ts";
import type { Steps } from "./waiting.ts";

export interface MountEvent {
  /** Counts from 1, over the life of the mount. */
  readonly sequence: number;
  readonly time: string;
  readonly pid: number;
  readonly command: string;
  readonly uid: number;
  readonly object: string;
  readonly call: string;
  /** Null if nothing was refused: the server did something by itself, or could not enforce a rule. */
  readonly errno: string | null;
  readonly rule: string;
  readonly manual: string;
  readonly reason: string;
}

/** IBM i's EBADFUNC is the one errno of a profile that Linux lacks. */
export const hostErrno = (errno: string): ErrnoName => (errno === "EBADFUNC" ? "EBADF" : errno) as ErrnoName;

const LENGTH_BYTES = 2;

/** As JSON. If that would not fit its slot, the long texts are cut. */
function encodeEvent(event: MountEvent, most: number = EVENT_RING.bytes): Uint8Array {
  const [object, call, reason] = [event.object, event.call, event.reason].map((text) => text.slice(0, most));
  const bytes = encode(JSON.stringify({ ...event, object, call, reason }));
  return bytes.length + LENGTH_BYTES <= EVENT_RING.bytes ? bytes : encodeEvent(event, most / 2);
}

/** The latest refusals, so that a bare errno can be explained. They are kept in the session. */
export class Events {
  readonly #session: Session;
  readonly #sequence: number;
  readonly #refusals: number;
  readonly #ring: Uint8Array;

  constructor(session: Session) {
    this.#session = session;
    this.#ring = session.bytes("eventTexts");
    this.#sequence = session.record("events").sequence;
    this.#refusals = session.record("events").refusals;
  }

  /** The sequence number of the latest event. */
  get latest(): number {
    return this.#session.get(this.#sequence);
  }

  get refusals(): number {
    return this.#session.get(this.#refusals);
  }

  /** An event's length, and then its text. */
  #slotOf(sequence: number): Uint8Array {
    const start = sequence % EVENT_RING.events * EVENT_RING.bytes;
    return this.#ring.subarray(start, start + EVENT_RING.bytes);
  }

  #add(
    who: Pick<Caller, "pid" | "uid">,
    object: string,
    call: string,
    errno: string | null,
    reason: Omit<Reason, "errno">,
  ): void {
    const sequence = this.latest + 1;
    const bytes = encodeEvent({
      sequence,
      time: new Date().toISOString(),
      ...describeThread(who.pid),
      uid: who.uid,
      object,
      call,
      errno,
      rule: reason.name,
      manual: reason.manual,
      reason: reason.when,
    });
    const slot = this.#slotOf(sequence);
    // In this order, a kill leaves no half of an event.
    slot.fill(0, 0, LENGTH_BYTES);
    slot.set(bytes, LENGTH_BYTES);
    new Uint16Array(slot.buffer, slot.byteOffset, 1)[0] = bytes.length;
    this.#session.cells[this.#sequence] = sequence;
  }

  /** Records something that is not a refusal. */
  note(who: Pick<Caller, "pid" | "uid">, object: string, call: string, name: string, when: string): void {
    this.#add(who, object, call, null, { name, manual: "mmapfs", when });
  }

  /** Records a refusal, and gives the error to throw. */
  refuse(caller: Caller, object: string, call: string, reason: Reason): SystemError {
    this.#session.cells[this.#refusals]!++;
    this.#add(caller, object, call, hostErrno(reason.errno), reason);
    return new SystemError(hostErrno(reason.errno), `${reason.when} (${reason.name})`);
  }

  /** Oldest first. */
  *all(): Generator<MountEvent> {
    for (let last = this.latest, sequence = Math.max(1, last - EVENT_RING.events + 1); sequence <= last; sequence++) {
      const slot = this.#slotOf(sequence);
      const line = decode(slot.subarray(LENGTH_BYTES, LENGTH_BYTES + slot[0]! + 256 * slot[1]!));
      const event: MountEvent | undefined = line ? JSON.parse(line) : undefined;
      if (event?.sequence === sequence) yield event;
    }
  }

  /** Lines of JSON: the events of one user, or everyone's. */
  *lines(uid: number | undefined): Steps<string> {
    let text = "";
    for (const event of this.all()) {
      if (uid === undefined || event.uid === uid) text += `${JSON.stringify(event)}\n`;
      yield;
    }
    return text;
  }
}
