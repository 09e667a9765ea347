/** Writes the man pages from the commands' help. Usage: man_pages.ts [--check] DIR */
import { OPTION_ROWS } from "../cli/support/mount_flags.ts";
import { COMMANDS, loadCommand, VERSION } from "../cli/support/overview.ts";
import { PROFILES } from "../vm/profiles/all.ts";

const escape = (text: string) => text.replaceAll("\\", "\\e").replaceAll("-", "\\-").replace(/^[.']/gm, "\\&$&");
const item = (term: string, meaning: string) => `.TP\n\\fB${escape(term)}\\fR\n${escape(meaning)}`;
const literal = (text: string) => `.PP\n.nf\n${escape(text)}\n.fi`;

/** In help, an indented line is a term with its meaning after two spaces, or else an example. */
function paragraph(text: string): string {
  if (text.startsWith("Usage: ")) return literal(text.replace(/^(Usage:)? +/gm, ""));
  return text.split(/\n(?= {2})/).map((part) => {
    const [, term, meaning] = /^ {2}(\S.*?) {2,}(.*)/.exec(part) ?? [];
    return term ? item(term, meaning!) : part.startsWith("  ") ? literal(part) : `.PP\n${escape(part)}`;
  }).join("\n");
}

function page(name: string, section: number, sections: Record<string, string>): string {
  const body = Object.entries(sections).map(([title, text]) => `.SH "${title}"\n${text.replace(/^\.PP\n/, "")}`);
  const head = `.\\" Written by \`deno task docs\`.\n.TH ${name.toUpperCase()} ${section} "" "mmapfs ${VERSION}"`;
  return `${[head, ".nh\n.ad l", ...body].join("\n")}\n`;
}

const commands = [];
for (const [name, purpose] of Object.entries(COMMANDS)) {
  const parts = (await loadCommand(name)).help.split("\n\n").map(paragraph);
  commands.push([`.SS "${name}: ${escape(purpose)}"`, parts.join("\n").replace(/^\.PP\n/, "")].join("\n"));
}
const manual = escape("The manual is README.md and the directory docs. `mmapfs --help` says where they are.");

const PAGES = {
  "mmapfs.1": page("mmapfs", 1, {
    "NAME": "mmapfs \\- shared memory with rules",
    "SYNOPSIS": "\\fBmmapfs\\fR \\fICOMMAND\\fR ...",
    "DESCRIPTION": "mmapfs stands in for /dev/shm, and shows on Linux how mmap behaves on other systems.",
    "COMMANDS": commands.join("\n"),
    "EXIT STATUS": "0 for success, 1 for a failure, and 2 for a malformed command line. " +
      "run and check pass on the status of the command that they run.",
    "SEE ALSO": `\\fBmount.mmapfs\\fR(8), \\fBshm_overview\\fR(7)\n.PP\n${manual}`,
  }),
  "mount.mmapfs.8": page("mount.mmapfs", 8, {
    "NAME": "mount.mmapfs \\- mount an mmapfs filesystem",
    "SYNOPSIS": literal("mount -t fuse.mmapfs mmapfs DIR [-o OPTIONS]"),
    "DESCRIPTION": [
      "mount(8) starts the mmapfs command through mount.fuse3, so that must be in /usr/local/bin or /usr/bin. " +
      "It returns once the mount answers. This is a line for /etc/fstab:",
      literal("mmapfs /run/mmapfs fuse.mmapfs size=25%,nofail,x-mount.mkdir 0 0"),
    ].join("\n"),
    "OPTIONS": [
      "The default comes first. The options of tmpfs(5) and mount(8) work too.",
      item(`profile=${Object.keys(PROFILES).join("|")}`, "the system whose rules apply"),
      item("pool=NAME=SIZE", "a typed-memory pool"),
      item("backing=DIR", "publish the objects of an existing directory"),
      ...OPTION_ROWS.map(([option, meaning]) => item(option, meaning)),
    ].join("\n"),
    "SEE ALSO": `\\fBmmapfs\\fR(1), \\fBmount\\fR(8), \\fBtmpfs\\fR(5)\n.PP\n${manual}`,
  }),
};

for (const [name, text] of Object.entries(PAGES)) {
  const file = `${Deno.args.at(-1)}/${name}`;
  if (Deno.args[0] !== "--check") Deno.writeTextFileSync(file, text);
  else if (Deno.readTextFileSync(file) !== text) {
    console.error(`${file} is stale: run \`deno task docs\``);
    Deno.exit(1);
  }
}
