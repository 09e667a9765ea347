/** A report as SARIF 2.1.0. */
import { encode } from "../../sys/base/text.ts";
import { escapeControls } from "../support/output.ts";
import { VERSION } from "../support/overview.ts";
import { identityOf } from "./baseline.ts";
import type { Finding, Report } from "./findings.ts";
import { relativePath } from "./repository.ts";
import type { Site } from "./sites.ts";
import { caveats, grouped, headline } from "./text.ts";

/** Relative where it can be, since that is what a code host matches with its files. */
function uriOf(path: string): string {
  const shown = relativePath(path);
  const escaped = [...encode(shown)].map((byte) => {
    const letter = String.fromCharCode(byte);
    return /[\w./~-]/.test(letter) ? letter : `%${byte.toString(16).toUpperCase().padStart(2, "0")}`;
  }).join("");
  return shown.startsWith("/") ? `file://${escaped}` : escaped;
}

function locationOf({ file, line, library, offset, function: name }: Site, program: string) {
  const physicalLocation = file
    ? { artifactLocation: { uri: uriOf(file) }, region: { startLine: line ?? 1 } }
    : { artifactLocation: { uri: uriOf(library || program) }, address: { relativeAddress: Number(offset) } };
  return { physicalLocation, ...name && { logicalLocations: [{ name, kind: "function" }] } };
}

/** In a message, brackets would make a link, and braces a placeholder. */
const plain = (text: string) => ({ text: escapeControls(text).replace(/[[\]]/g, "\\$&").replace(/[{}]/g, "$&$&") });

function resultOf(group: Finding[]) {
  const { rule, level, reason, manual, note, fix, site, program, count } = group[0]!;
  return {
    ruleId: rule,
    level,
    message: plain(`${headline(group)}, because ${reason} (${manual})${note ? `; but ${note}` : ""}. Fix: ${fix}.`),
    locations: [locationOf(site, program)],
    occurrenceCount: count,
    partialFingerprints: { "site/v1": identityOf(group[0]!) },
    properties: { systems: group.map(({ system }) => system), program },
  };
}

export function asSarif({ checked, findings }: Report): object {
  const rules = [...new Map(findings.map((finding) => [finding.rule, finding])).values()]
    .map(({ rule, reason, fix }) => ({ id: rule, shortDescription: plain(reason), help: plain(fix) }));
  const toolExecutionNotifications = caveats(checked).map((text) => ({ level: "warning", message: plain(text) }));
  return {
    $schema: "https://json.schemastore.org/sarif-2.1.0.json",
    version: "2.1.0",
    runs: [{
      tool: { driver: { name: "mmapfs", version: VERSION, rules } },
      invocations: [{ executionSuccessful: true, toolExecutionNotifications }],
      results: grouped(findings).map(resultOf),
      properties: { checked },
    }],
  };
}
