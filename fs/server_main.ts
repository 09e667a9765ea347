/** The serving process. The supervisor starts it with its configuration as one argument, and with SERVER_FD open. */
import { Session } from "../shm/store/session.ts";
import { setUmask } from "../sys/process/identity.ts";
import { dieWithParent, ignoreSignal } from "../sys/process/processes.ts";
import { SIGNAL } from "../sys/runtime/constants.ts";
import { runtime } from "../sys/runtime/runtime.ts";
import { NativeDriver } from "./drivers/native/driver.ts";
import { startupLine } from "./mounting/startup_line.ts";
import { reportStart } from "./mounting/status.ts";
import { defaultOptions } from "./options/options.ts";
import { SERVER_FD, type ServerConfig } from "./state/server_config.ts";

async function start(given: ServerConfig) {
  // The supervisor may be of an earlier release, which had fewer options.
  const config = { ...given, options: { ...defaultOptions(given.options.profile), ...given.options } };
  dieWithParent(config.supervisor);
  // Stopping is the supervisor's business. SIGIO comes from leases, and SIGXFSZ would stand in for EFBIG.
  for (const signal of [SIGNAL.INT, SIGNAL.TERM, SIGNAL.HUP, SIGNAL.IO, SIGNAL.XFSZ]) ignoreSignal(signal);
  setUmask(0);
  const session = new Session(SERVER_FD.session);
  session.migrate();
  if (config.options.driver === "native") return new NativeDriver(config, session);
  const driver = new (await import("./drivers/fuse_native/driver.ts")).FuseNativeDriver(config, session);
  await driver.mount();
  return driver;
}

reportStart(SERVER_FD.status, () => start(JSON.parse(runtime.args()[0]!)), ({ fs }) => startupLine(fs.subsystems))
  .then((driver) => driver.run())
  .then(() => runtime.exit(0));
