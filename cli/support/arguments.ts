/** Reads command lines. node:util's parser would add a third to Deno's start-up. */
import { suggest } from "../../fs/options/suggest.ts";
import { SystemError } from "../../sys/base/errno.ts";

/** What each file of cli/ exports. */
export interface Command {
  readonly help: string;
  /** Gives the exit status. */
  run(args: string[]): number | Promise<number>;
}

export class UsageError extends SystemError {
  constructor(message: string) {
    super("EINVAL", message);
  }
}

/** Thrown for `-h` or `--help` among a command's own flags. */
export class HelpWanted {}

export interface Grammar {
  /** Flags that stand alone, such as `--json`. */
  readonly switches?: readonly string[];
  /** Flags that take a value. */
  readonly valued?: readonly string[];
  /** The first operand ends the flags. */
  readonly endsAtOperand?: boolean;
}

export class Arguments {
  /** In order. A switch has an empty value. */
  readonly flags: [flag: string, value: string][] = [];
  readonly operands: string[] = [];
  readonly #command: string;

  constructor(command: string, args: readonly string[], { switches = [], valued = [], endsAtOperand }: Grammar = {}) {
    this.#command = command;
    const rest = [...args];
    for (let arg; (arg = rest.shift()) !== undefined;) {
      if (arg === "--") this.operands.push(...rest.splice(0));
      else if (arg === "-h" || arg === "--help") throw new HelpWanted();
      else if (!/^-./.test(arg)) this.operands.push(arg, ...(endsAtOperand ? rest.splice(0) : []));
      else {
        const [, flag, attached] =
          (/^(--[^=]*)(?:=(.*))?$/s.exec(arg) ?? /^(-.)(.+)?$/s.exec(arg))! as (string | undefined)[];
        const known = [...switches, ...valued];
        if (!known.includes(flag!)) {
          throw new UsageError(`Unknown flag ${flag} for ${command}; ${suggest(flag!, [...known, "--help"])}`);
        }
        if (switches.includes(flag!) && attached !== undefined) throw this.mistake(`${flag} takes no value`);
        const value = switches.includes(flag!) ? "" : attached ?? rest.shift();
        if (value === undefined) throw this.mistake(`${flag} needs a value`);
        this.flags.push([flag!, value]);
      }
    }
  }

  mistake(cause: string): UsageError {
    return new UsageError(`${cause}; see \`mmapfs ${this.#command} --help\``);
  }

  /** The last value of a flag. */
  value(flag: string): string | undefined {
    return this.flags.findLast(([name]) => name === flag)?.[1];
  }

  has(flag: string): boolean {
    return this.value(flag) !== undefined;
  }

  /** Refuses more than `most` operands. */
  limit(most: number): this {
    if (this.operands.length > most) throw this.mistake(`Unexpected argument "${this.operands[most]}"`);
    return this;
  }

  /** The first operand, which must be there. */
  directory(): string {
    if (!this.operands[0]) throw this.mistake(`${this.#command} needs a directory`);
    return this.operands[0];
  }
}
