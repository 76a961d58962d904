// The two Jupyter kernels for TypeScript. Deno's asks a value how to show it; tslab's only ever prints one.
import { randomUUID } from "node:crypto";
import type { InspectOptions } from "node:util";

/** One thing in several forms, by their media types. */
export type MediaBundle = Readonly<Record<string, string> & { "text/plain": string }>;

export const jupyterDisplay = Symbol.for("Jupyter.display");

/** Shows something in the running cell. A later call replaces it. */
export type Outlet = (bundle: MediaBundle) => void;

interface KernelGlobals {
  readonly Deno?: { readonly jupyter: { broadcast(type: string, content: object): unknown } };
  readonly __tslab__?: {
    require(name: string): { newDisplay(): { raw(type: string, content: string): void } };
  };
}

function tslabOutlet(): Outlet | undefined {
  const display = (globalThis as KernelGlobals).__tslab__?.require("tslab").newDisplay();
  return display && ((bundle) => display.raw(...(Object.entries(bundle).at(-1) as [string, string])));
}

function denoKernel(): NonNullable<KernelGlobals["Deno"]>["jupyter"] | undefined {
  try {
    return (globalThis as KernelGlobals).Deno?.jupyter;
  } catch {
    return undefined; // Deno, but no notebook.
  }
}

function denoOutlet(): Outlet | undefined {
  const jupyter = denoKernel();
  const transient = { display_id: randomUUID() };
  let shown = 0;
  return (
    jupyter &&
    ((data) =>
      void Promise.resolve(
        jupyter.broadcast(shown++ > 0 ? "update_display_data" : "display_data", {
          data,
          metadata: {},
          transient,
        }),
      ).catch(() => undefined))
  );
}

/** Undefined outside a notebook. */
export const notebookOutlet = (): Outlet | undefined => tslabOutlet() ?? denoOutlet();

/** The text of a value that is being inspected. In tslab, one that is printed by itself is shown too. */
export function inspected(
  value: { [jupyterDisplay](): MediaBundle; toString(): string },
  depth: number,
  options: InspectOptions,
): string {
  if (depth === options.depth && depth > 0) tslabOutlet()?.(value[jupyterDisplay]());
  return value.toString();
}

export const htmlBundle = (text: string, html: string): MediaBundle => ({
  "text/plain": text,
  "text/html": html,
});
