import { output, run, scratch, until } from "./processes.js";

/** Runs a command in a real terminal, which stays open after it. */
export async function terminalFor(t, command) {
  const tmux = ["tmux", "-u", "-f", "/dev/null", "-S", `${scratch()}/socket`];
  const shell = ["sh", "-c", 'trap : INT; "$@"; echo "ended with $?"; sleep 300', "sh", ...command];
  await output([...tmux, "new-session", "-d", "-x", 120, "-y", 30, ...shell], { env: { NO_COLOR: undefined } });
  t.teardown(() => run([...tmux, "kill-server"]));
  const screen = async () => (await run([...tmux, "capture-pane", "-peN"])).stdout;
  return {
    type: (...keys) => output([...tmux, "send-keys", ...keys]),
    /** Resolves to the screen, with its colours, once it matches. */
    shows: (pattern) =>
      until(() => screen().then((text) => pattern.test(text) && text), `the terminal to show ${pattern}`),
  };
}
