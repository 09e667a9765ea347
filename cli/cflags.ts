import { Arguments } from "./support/arguments.ts";
import { builtLibrary } from "./support/c_library.ts";
import { print } from "./support/output.ts";

export const help = `Usage: cc prog.c $(mmapfs cflags)

Prints the flags that give a C or C++ program POSIX typed memory. The preload library is built at first use.
Run the program with \`mmapfs run\`, or with MMAPFS_ROOT naming a mount.

  --compile            only the flags for compiling
  --link               only the flags for linking`;

export function run(given: string[]): number {
  const args = new Arguments("cflags", given, { switches: ["--compile", "--link"] }).limit(0);
  const library = builtLibrary();
  const compile = `-I${library}/include`;
  const link = `-L${library} -Wl,-rpath,${library} -Wl,--push-state,--no-as-needed -lmmapfs -Wl,--pop-state`;
  print(args.has("--compile") === args.has("--link") ? `${compile} ${link}` : args.has("--compile") ? compile : link);
  return 0;
}
