import { createRequire } from "node:module";

import type { Addon } from "./addon-types.js";
import { messageOf, TilewiseError } from "./errors.js";
import { inPackage } from "./package.js";

const inBuild = (path: string): string => inPackage(`build/${path}`);

/** The path of a shared library that set-up fetched. */
export function bundledLibrary(name: string): string {
  return inBuild(`lib/${name}.${process.platform === "darwin" ? "dylib" : "so"}`);
}

/** The freed memory that each thread's heap may keep for its next task. */
export const keptHeapBytes = 16 * 2 ** 20;

let loaded: Addon | undefined;

/** The addon, with the functions that a routine declares for its own C++ file. */
// eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- It declares what cannot be checked.
export function addonWith<Functions>(): Functions {
  return addon() as Functions;
}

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
    const problem = `the native addon did not load on ${process.platform}-${process.arch}: ${messageOf(cause).split("\n")[0] ?? ""}`;
    throw new TilewiseError("SETUP", "tilewise", problem, {
      remedy:
        'A packed tilewise runs only on systems like the one that packed it. On Linux with glibc or on macOS, install it from its git URL, or run "npm run build" in a checkout; on Windows, use WSL.',
      cause,
    });
  }
}
