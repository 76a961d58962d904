// Shows values in the two Jupyter kernels for TypeScript. Deno's kernel asks a value how to show it; tslab's only
// prints values, so there a value shows itself while it is being printed.
import { randomUUID } from "node:crypto";
import type { InspectOptions } from "node:util";

/** One value in several forms, by their media types. The richest form comes last. */
export type MediaBundle = Readonly<Record<string, string> & { "text/plain": string }>;

/** The key of the method by which Deno's kernel asks a value for its `MediaBundle`. */
export const jupyterDisplay = Symbol.for("Jupyter.display");

/** Shows something in the running cell. Each later call replaces what the last one showed. */
export type CellDisplay = (bundle: MediaBundle) => void;

interface KernelGlobals {
  readonly Deno?: { readonly jupyter: { broadcast(type: string, content: object): unknown } };
  readonly __tslab__?: {
    require(name: string): { newDisplay(): { raw(type: string, content: string): void } };
  };
}

function tslabDisplay(): CellDisplay | undefined {
  const display = (globalThis as KernelGlobals).__tslab__?.require("tslab").newDisplay();
  return display && ((bundle) => display.raw(...(Object.entries(bundle).at(-1) as [string, string])));
}

function denoKernel(): NonNullable<KernelGlobals["Deno"]>["jupyter"] | undefined {
  try {
    return (globalThis as KernelGlobals).Deno?.jupyter;
  } catch {
    // Outside a notebook, Deno throws when `jupyter` is read.
    return undefined;
  }
}

function denoDisplay(): CellDisplay | undefined {
  const jupyter = denoKernel();
  if (!jupyter) return undefined;
  const transient = { display_id: randomUUID() };
  let isShown = false;
  return (data) => {
    const type = isShown ? "update_display_data" : "display_data";
    isShown = true;
    void Promise.resolve(jupyter.broadcast(type, { data, metadata: {}, transient })).catch(() => undefined);
  };
}

/** Makes a new display in the running cell, or gives undefined outside a notebook. */
export const notebookDisplay = (): CellDisplay | undefined => tslabDisplay() ?? denoDisplay();

/** Gives the text of a value that is being inspected. In tslab, a value that is printed by itself is also shown. */
export function inspected(
  value: { [jupyterDisplay](): MediaBundle; toString(): string },
  depth: number,
  options: InspectOptions,
): string {
  if (depth === options.depth && depth > 0) tslabDisplay()?.(value[jupyterDisplay]());
  return value.toString();
}

export const htmlBundle = (text: string, html: string): MediaBundle => ({
  "text/plain": text,
  "text/html": html,
});
