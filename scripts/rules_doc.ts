/** Writes docs/rules.md from the profiles. Usage: rules_doc.ts [--check] FILE */
import {
  CONTROL_POLICY,
  MAP_POLICY,
  NO_POOL_ROOM,
  NO_SPACE,
  NO_SUCH_ADDRESS,
  PROTECT_POLICY,
  RESIZE_POLICY,
  TYPED_OPEN_POLICY,
} from "../vm/rules/policy.ts";
import type { Profile } from "../vm/rules/profile.ts";
import { PROFILES } from "../vm/profiles/all.ts";
import { POSIX } from "../vm/rules/rule.ts";
import { HANDLE_POLICY } from "../vm/rules/shm_handles.ts";
import type { Reason } from "../vm/rules/errors.ts";

type Row = readonly [call: string, reason: Reason];

const profiles = Object.values(PROFILES);
const code = (text: string) => `\`${text}\``;

function table(head: readonly string[], rows: readonly (readonly string[])[]): string {
  const line = (cells: readonly string[]) => `| ${cells.map((cell) => cell.replace(/[|*]/g, "\\$&")).join(" | ")} |`;
  return [head, head.map(() => "---"), ...rows].map(line).join("\n");
}

function rowsOf({ rules, otherRules = [] }: Profile): Row[] {
  const callsOf = (calls: readonly string[]) =>
    `${calls.join(", ").replace("path", "a path in /dev/shm")} (check only)`;
  return [
    ...Object.entries(rules).flatMap(([call, list]: [string, readonly Reason[]]) =>
      list.map((rule): Row => [call, rule])
    ),
    ...otherRules.map((rule): Row => [callsOf(rule.calls), rule]),
  ];
}

const MODEL_MARK = " (model only)";

function ruleTable(rows: readonly Row[], own?: string, modelOnly: Profile["modelOnly"] = {}): string {
  const source = ({ manual }: Reason) => manual === own ? "manual" : manual === POSIX ? "choice" : manual;
  return table(
    ["call", "rule", "errno", "refused when", "source"],
    rows.map((
      [call, rule],
    ) => [
      call,
      code(rule.name) + (modelOnly[`${call}/${rule.name}`] ? MODEL_MARK : ""),
      rule.note ? `${rule.errno} (note)` : rule.errno,
      rule.when,
      source(rule),
    ]),
  );
}

function overview(): string {
  const names = [...new Set(profiles.flatMap(({ rules }) => rules.mmap.map(({ name }) => name)))].sort();
  const cell = ({ rules }: Profile, name: string) => rules.mmap.find((rule) => rule.name === name)?.errno ?? "";
  return table(
    ["rule", ...profiles.map(({ name }) => name)],
    names.map((name) => [code(name), ...profiles.map((profile) => cell(profile, name))]),
  );
}

function section(profile: Profile): string[] {
  const { title, name, manual, behaviours, omitted, modelOnly = {}, scope = "mount", traits: { faults } } = profile;
  const marked = (key: string) => code(key) + (modelOnly[key] ? MODEL_MARK : "");
  return [
    `## ${title} (${code(name)})`,
    `The manual is ${manual}. The default is ${code(`scope=${scope}`)}.` +
    (scope === "all" ? " This profile was checked against its sources, not against the running system." : ""),
    ruleTable(rowsOf(profile), manual, modelOnly),
    table(["behaviour", "what happens"], Object.entries(behaviours).map(([key, text]) => [marked(key), text])),
    `Faults: ${faults.unmapped} where nothing is mapped, ${faults.protection} against the protection, ` +
    `${faults["beyond-end"]} past the object's end, and ${
      faults["no-memory"]
    } when an unreserved page finds no memory.`,
    ...Object.keys(modelOnly).length === 0 ? [] : [
      table(
        ["model only", "why a real process differs"],
        Object.entries(modelOnly).map(([key, why]) => [code(key), why]),
      ),
    ],
    table(["not modelled", "why"], Object.entries(omitted)),
  ];
}

const policies: Row[] = [
  ...MAP_POLICY.map((rule): Row => ["mmap", rule]),
  ...PROTECT_POLICY.map((rule): Row => ["mprotect", rule]),
  ...[...RESIZE_POLICY, NO_SPACE].map((rule): Row => ["resize", rule]),
  ...TYPED_OPEN_POLICY.map((rule): Row => ["posix_typed_mem_open", rule]),
  ...[...CONTROL_POLICY, NO_POOL_ROOM, NO_SUCH_ADDRESS].map((rule): Row => ["shm_ctl", rule]),
  ...HANDLE_POLICY.map((rule): Row => ["the calls on handles", rule]),
];

const page = [
  "# Rules by system",
  "`deno task docs` writes this page from `vm/profiles/`.",
  "A system's rules are tried in the order given, and the first that applies refuses the call. The source `choice` marks " +
  "a case on which the manual is silent, and where POSIX is followed. So is every fault that a manual does not name. " +
  "The manuals give no values for SHMLBA, the address space or the number of regions, and only IBM i's gives values for " +
  "its constants: the model's defaults are Linux's, with an SHMLBA of 4 MiB, and each can be set. " +
  "`mmapfs explain` shows every system's answer to one call.",
  "A real program under `mmapfs run -o scope=all` sees every rule and behaviour, except those that are marked _model " +
  "only_ or _check only_. It gets Linux's signals for its faults. [enforcement.md](enforcement.md) says which calls " +
  "the rules see. `mmapfs check` reports a rule that is marked _note_ as [a note](porting.md#errors-and-notes).",
  "`darwin` is OpenDarwin, an early open release of the core of macOS. CX/UX was Harris's real-time Unix, and RISC/os " +
  "was the Unix of MIPS workstations.",
  "## mmap at a glance",
  overview(),
  "## Under every profile",
  "These come after the system's own rules.",
  ruleTable(policies),
  ...profiles.flatMap(section),
].join("\n\n") + "\n";

const file = Deno.args.at(-1)!;
if (Deno.args[0] !== "--check") Deno.writeTextFileSync(file, page);
else if (Deno.readTextFileSync(file) !== page) {
  console.error(`${file} is stale: run \`deno task docs\``);
  Deno.exit(1);
}
