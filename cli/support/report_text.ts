import type { Finding } from "../../fs/state/report.ts";
import { PROFILES } from "../../vm/profiles/all.ts";
import { escapeControls } from "./output.ts";

const SYSTEMS = Object.values(PROFILES);

export function reportAsJson(findings: readonly Finding[]): string {
  return `${
    JSON.stringify(SYSTEMS.flatMap(({ name }) => findings.filter(({ system }) => system === name)), null, 2)
  }\n`;
}

export function reportAsText(findings: readonly Finding[]): string {
  if (findings.length === 0) return "No system would refuse any of the calls that were made on /dev/shm.\n";
  const sections = SYSTEMS.flatMap(({ name, title }) => {
    const own = findings.filter(({ system }) => system === name).sort((a, b) => b.count - a.count);
    const lines = own.flatMap(({ count, call, object, errno, rule, reason }) => [
      `  ${name}: ${call} on ${escapeControls(object)}, ${count} time${count === 1 ? "" : "s"}: ${errno} (${rule})`,
      `      because ${reason}`,
    ]);
    return own.length === 0 ? [] : [[`${title} would refuse:`, ...lines].join("\n")];
  });
  return `${sections.join("\n\n")}\n`;
}
