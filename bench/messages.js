/** Queue beside a Unix socket and child-process IPC, between two processes, on Deno and on Node. */
import { DENO, output, ROOT } from "../tests/support/processes.js";
import { digits, interleave, printTable, target, time } from "./support.js";

const PEER = `${ROOT}/bench/messages_peer.js`;
const RUNTIMES = {
  Deno: [DENO, "run", "-A", "--no-config", PEER, `${ROOT}/mod.ts`],
  Node: [process.execPath, PEER, `${ROOT}/dist/mod.js`],
};
/** For each kind of traffic: the queue's forms, what to call them, and their targets. */
const WORKS = {
  small: {
    "blocking": ["a stream of 64 bytes", { Deno: 0.47, Node: 0.3 }],
    "into": ["the same, by receiveInto", 0.15],
    "awaited": ["the same, by receiveAsync"],
  },
  values: { "channel": ["a small value by Channel, awaited", 0.6] },
  large: {
    "blocking": ["a stream of 1 MiB, copied in and out"],
    "copied-in": ["the same, copied in and read in place", 0.2],
    "in-place": ["the same, in place at both ends", 0.02],
  },
  echo: { "blocking": ["a round trip, blocking", 0.1], "awaited": ["a round trip, awaited", 0.8] },
};

export async function benchMessages() {
  for (const [runtime, command] of Object.entries(RUNTIMES)) {
    const rows = [];
    for (const [work, forms] of Object.entries(WORKS)) {
      const measure = (transport) => [transport, async () => Number(await output([...command, transport, work]))];
      const medians = await interleave(Object.fromEntries(["socket", "ipc", ...Object.keys(forms)].map(measure)), 5);
      for (const [form, [label, most]] of Object.entries(forms)) {
        const share = medians[form] / medians.socket;
        rows.push([label, time(medians[form]), time(medians.socket), time(medians.ipc), digits(share)]);
        if (most) target(`${runtime}: ${work} messages, ${form}, to a socket`, share, most[runtime] ?? most);
      }
    }
    printTable(
      `Messages on ${runtime}`,
      ["a message of", "Queue", "Unix socket", "IPC", "share of the socket's"],
      rows,
    );
  }
}
