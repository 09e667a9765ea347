import { bunRuntime } from "./bun.ts";
import { type DenoApi, denoRuntime } from "./deno.ts";
import type { Runtime } from "./interface.ts";
import { nodeRuntime } from "./node.ts";

// By key, so that dnt leaves the name alone and adds no shim.
const deno = (globalThis as Record<string, unknown>)["Deno"] as DenoApi | undefined;

/** The runtime that this process runs on. */
export const runtime: Runtime = deno ? denoRuntime(deno) : "Bun" in globalThis ? bunRuntime() : nodeRuntime();

/** Calls `listener`, in place of ending the process, when it is asked to stop. */
export function onStopSignal(listener: () => void): void {
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) runtime.onSignal(signal, listener);
}
