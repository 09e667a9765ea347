import type { Session } from "../../shm/store/session.ts";
import { type ErrnoName, SystemError } from "../../sys/base/errno.ts";
import { describeThread } from "../../sys/process/proc.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import { LIMITS } from "../options/limits.ts";
import type { Caller } from "./requests.ts";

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
const hostErrno = (errno: string) => (errno === "EBADFUNC" ? "EBADF" : errno) as ErrnoName;

/** The latest refusals, so that a bare errno can be explained. */
export class Events {
  readonly #session: Session;
  readonly #sequence: number;
  readonly #refusals: number;
  readonly #ring: MountEvent[] = [];

  constructor(session: Session) {
    this.#session = session;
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

  #add(
    who: Pick<Caller, "pid" | "uid">,
    object: string,
    call: string,
    errno: string | null,
    reason: Omit<Reason, "errno">,
  ): void {
    const sequence = ++this.#session.cells[this.#sequence]!;
    this.#ring[sequence % LIMITS.events] = {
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
    };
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

  /** Oldest first: those of one user, or everyone's. */
  list(uid: number | undefined): MountEvent[] {
    return this.#ring.filter((event) => uid === undefined || event.uid === uid).sort((a, b) => a.sequence - b.sequence);
  }
}
