import { suggest } from "../fs/options/suggest.ts";
import { hasCode, SystemError } from "../sys/base/errno.ts";
import { printError } from "../sys/files/io.ts";
import { runtime } from "../sys/runtime/runtime.ts";
import { HelpWanted, UsageError } from "./support/arguments.ts";
import { callerArguments } from "./support/caller.ts";
import { escapeControls, print } from "./support/output.ts";
import { COMMANDS, loadCommand, overview, VERSION } from "./support/overview.ts";

/** mount(8) runs a helper as `mmapfs SOURCE DIR -o OPTIONS`, perhaps with flags that mean nothing here. */
function fromMountHelper(args: string[]): string[] | undefined {
  if (!args[1]?.startsWith("/") || !args.includes("-o") || args[0]!.startsWith("-")) return undefined;
  return ["mount", "--background", "--quiet", ...args.slice(1).filter((arg) => !/^-[snv]+$/.test(arg))];
}

async function main(given: string[]): Promise<number> {
  const isCommand = (word: string | undefined) => word !== undefined && Object.hasOwn(COMMANDS, word);
  const [name, ...args] = isCommand(given[0]) ? given : fromMountHelper(given) ?? given;
  if (name === "help" && isCommand(args[0])) return main([args[0]!, "--help"]);
  if (name === undefined) {
    printError(overview());
    return 2;
  }
  if (["help", "--help", "-h"].includes(name)) {
    print(overview());
    return 0;
  }
  if (["version", "--version", "-v", "-V"].includes(name)) {
    print(`mmapfs ${VERSION}`);
    return 0;
  }
  if (name === "umount") return main(["unmount", ...args]);
  if (!isCommand(name)) throw new UsageError(`Unknown command "${name}"; ${suggest(name, Object.keys(COMMANDS))}`);
  const command = await loadCommand(name);
  try {
    return await command.run(args);
  } catch (error) {
    if (!(error instanceof HelpWanted)) throw error;
    print(command.help);
    return 0;
  }
}

main(callerArguments()).then(runtime.exit, (error) => {
  if (hasCode(error, "EPIPE")) return runtime.exit(0);
  if (!(error instanceof SystemError)) throw error;
  printError(`mmapfs: ${escapeControls(error.message)}`);
  runtime.exit(error instanceof UsageError ? 2 : 1);
});
