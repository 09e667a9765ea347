/** The serving process. The supervisor starts it with its role and its configuration, and with SERVER_FD open. */
import { Session } from "../shm/store/session.ts";
import { readSome } from "../sys/files/io.ts";
import { dieWithParent, setUmask } from "../sys/process/identity.ts";
import { ignoreSignal, setOomScore, setProcessName } from "../sys/process/processes.ts";
import { SIGNAL } from "../sys/runtime/constants.ts";
import { runtime } from "../sys/runtime/runtime.ts";
import { NativeDriver } from "./drivers/native/driver.ts";
import { type Role, SERVER_NAME } from "./mounting/server_process.ts";
import { startupLine } from "./mounting/startup_line.ts";
import { reportStart } from "./mounting/status.ts";
import { defaultOptions } from "./options/options.ts";
import { SERVER_FD, type ServerConfig } from "./state/server_config.ts";

/** A supervisor of the first release gives no role, and has fewer options. */
function readArguments(): { role: Role; config: ServerConfig } {
  const args = runtime.args();
  const given: ServerConfig = JSON.parse(args.at(-1)!);
  const options = { ...defaultOptions(given.options.profile), ...given.options };
  return { role: args.length > 1 ? args[0] as Role : "serve", config: { ...given, options } };
}

/** Changes nothing of the mount, so the server before it may still be running. */
function prepare(config: ServerConfig): Session {
  dieWithParent(config.supervisor);
  setProcessName(SERVER_NAME);
  // The server is the one to lose when memory runs out, since it is replaced.
  if (config.oomScore !== undefined) setOomScore(config.oomScore);
  // Stopping is the supervisor's business. SIGIO comes from leases, and SIGXFSZ would stand in for EFBIG.
  for (const signal of [SIGNAL.INT, SIGNAL.TERM, SIGNAL.HUP, SIGNAL.IO, SIGNAL.XFSZ]) ignoreSignal(signal);
  setUmask(0);
  return new Session(SERVER_FD.session);
}

async function start() {
  const { role, config } = readArguments();
  const session = prepare(config);
  if (role === "stand-by") {
    await reportStart(SERVER_FD.status, () => Promise.resolve(role), String);
    if (readSome(SERVER_FD.status).length === 0) runtime.exit(1);
  }
  session.migrate();
  if (config.options.driver === "native") return new NativeDriver(config, session);
  const driver = new (await import("./drivers/fuse_native/driver.ts")).FuseNativeDriver(config, session);
  await driver.mount();
  return driver;
}

reportStart(SERVER_FD.status, start, ({ fs }) => startupLine(fs.subsystems))
  .then((driver) => driver.run())
  .then(() => runtime.exit(0));
