/** Running `mmapfs check`. */
import * as fs from "node:fs";
import { MMAPFS, output, run, scratch } from "./processes.js";

export const check = (flags, command, options) => run([MMAPFS, "check", ...flags, "--", ...command], options);

/** The command's result, with the fields of its JSON report and that report's `file`. */
export async function report(flags, command, options) {
  const file = `${scratch()}/report.json`;
  const result = await check(["--output", file, ...flags], command, options);
  return { ...result, ...JSON.parse(fs.readFileSync(file, "utf8")), file };
}

/** Makes a directory with these files, and runs a shell command there. */
export async function project(files, build = "true") {
  const directory = scratch();
  for (const [name, text] of Object.entries(files)) {
    fs.mkdirSync(`${directory}/${name}`.replace(/[^/]*$/, ""), { recursive: true });
    fs.writeFileSync(`${directory}/${name}`, text);
  }
  await output(["sh", "-c", build], { cwd: directory });
  return directory;
}

export const C_HEADERS = ["fcntl", "semaphore", "stdio", "stdlib", "sys/mman", "unistd"].map((name) =>
  `#include <${name}.h>\n`
).join("");
