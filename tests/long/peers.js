/** Kills of a queue's and a mutex's users under a verifying load. Usage: scripts/soak peers [ROUNDS of 100 kills each] */
import { withTeardown } from "../../bench/support.js";
import { killPeers } from "../support/peer_kills.js";

const LOADS = { queue: ["send", "send", "receive", "receive"], mutex: ["lock", "lock", "lock"] };
for (let seed = 1; seed <= Number(process.argv[2] ?? 5); seed++) {
  for (const [load, roles] of Object.entries(LOADS)) {
    const { verified, lost } = await withTeardown((t) => killPeers(t, { seed, roles, kills: 100 }));
    console.log(`${load}, seed ${seed}: 100 kills, ${verified} verified operations, ${lost} messages lost in hand`);
  }
}
