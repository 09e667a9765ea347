import { type DenoApi, denoRuntime } from "./deno.ts";
import { nodeRuntime } from "./node.ts";
import type { Runtime } from "./interface.ts";

// By key, so that dnt leaves the name alone and adds no shim.
const deno = (globalThis as Record<string, unknown>)["Deno"] as DenoApi | undefined;

/** The runtime that this process runs on. */
export const runtime: Runtime = deno ? denoRuntime(deno) : nodeRuntime();

/** Whether this is the TypeScript source of a checkout, not the built package. */
export const isSource: boolean = import.meta.url.endsWith(".ts");

/** A file of this package, given relative to mod.ts. A script is named by its source. */
export function packageUrl(path: string): URL {
  return new URL(`../../${isSource ? path : path.replace(/\.ts$/, ".js")}`, import.meta.url);
}

/** The same as a path, if it is on this machine. */
export function packageFile(path: string): string {
  const url = packageUrl(path);
  return url.protocol === "file:" ? decodeURIComponent(url.pathname) : url.href;
}

/** Calls `listener`, in place of ending the process, when it is asked to stop. */
export function onStopSignal(listener: () => void): void {
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) runtime.onSignal(signal, listener);
}
