import { formatSize } from "../../shm/protocol/units.ts";
import { weaknesses } from "../control/weaknesses.ts";
import type { Subsystems } from "../subsystems.ts";
import { mayLiftDirtyLimit } from "./attach.ts";

const cacheCost = () =>
  `large mappings are slow to ${mayLiftDirtyLimit() ? "fill and unmap" : "write"}, and take memory twice`;

/** Says which mode is in use, what that costs, and what is weaker for it. */
export function startupLine(subsystems: Subsystems): string {
  const { options, kernel, config } = subsystems.volume;
  const mode = kernel.noPassthrough !== undefined
    ? `page-cache mode (no passthrough: ${kernel.noPassthrough}): ${cacheCost()}`
    : options.qshrmemctl === 0 && !options.ro
    ? "passthrough mode, but qshrmemctl=0 serves mappings from the page cache, which takes memory twice"
    : "passthrough mode: mappings run at tmpfs speed, and each create, resize or write(2) costs a round trip";
  const rules = `profile=${options.profile}, freeze=${options.freeze}, qshrmemctl=${options.qshrmemctl}, size=${
    formatSize(options.size)
  }`;
  return [`mounted ${config.directory} (${rules}) in ${mode}`, ...weaknesses(subsystems)].join("; ");
}
