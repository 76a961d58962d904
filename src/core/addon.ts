import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";

import type { Addon } from "./addon-types.js";
import { messageOf, TilewiseError } from "./errors.js";

const inBuild = (path: string): string => fileURLToPath(new URL(`../../build/${path}`, import.meta.url));

/** The path of a shared library that set-up fetched. */
export function bundledLibrary(name: string): string {
  return inBuild(`lib/${name}.${process.platform === "darwin" ? "dylib" : "so"}`);
}

/** The freed memory that each thread's heap may keep for its next task. */
export const keptHeapBytes = 16 * 2 ** 20;

let loaded: Addon | undefined;

/** The native addon, loaded on first use so that importing tilewise stays quick. */
export function addon(): Addon {
  if (loaded) return loaded;
  try {
    loaded = createRequire(import.meta.url)(
      process.env["TILEWISE_ADDON"] ?? inBuild("tilewise.node"),
    ) as Addon;
    loaded.tuneHeap(keptHeapBytes);
    return loaded;
  } catch (cause) {
    const problem = `the native addon did not load: ${messageOf(cause).split("\n")[0] ?? ""}`;
    throw new TilewiseError("SETUP", "tilewise", problem, {
      remedy: 'Run "npm run build" in the tilewise checkout.',
      cause,
    });
  }
}
