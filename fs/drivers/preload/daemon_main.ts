/** The daemon of daemon.ts. Its argument is the file that has its state. */
import { runtime } from "../../../sys/runtime/runtime.ts";
import { takeOver } from "./daemon.ts";

void takeOver(runtime.args()[0]!).then(() => runtime.exit(0));
