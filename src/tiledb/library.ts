import { readFileSync } from "node:fs";

import { addon, bundledLibrary } from "../core/addon.js";
import type { Addon } from "../core/addon-types.js";
import { messageOf, TilewiseError } from "../core/errors.js";

let isLoaded = false;

function lacksAvx2(): boolean {
  if (process.arch !== "x64" || process.platform !== "linux") return false;
  try {
    return addon().instructionSet() === "baseline" && !/\bavx2\b/.test(readFileSync("/proc/cpuinfo", "utf8"));
  } catch {
    return false;
  }
}

/** The addon, with libtiledb loaded. */
export function tiledb(): Addon {
  const native = addon();
  if (isLoaded) return native;
  const chosen = process.env["TILEWISE_LIBTILEDB"];
  const remedy =
    "Set TILEWISE_LIBTILEDB to the path of a libtiledb 2.30 or later that is built for this machine";
  // The bundled library would stop the process with an illegal instruction.
  if (!chosen && lacksAvx2())
    throw new TilewiseError("SETUP", "tilewise", "the bundled libtiledb needs a processor with AVX2", {
      remedy: `${remedy}.`,
    });
  try {
    native.loadTileDB(chosen || bundledLibrary("libtiledb"));
  } catch (error) {
    throw new TilewiseError("SETUP", "tilewise", `libtiledb did not load: ${messageOf(error)}`, {
      remedy: `${remedy}, or unset it and run "npm run build" in the tilewise checkout.`,
    });
  }
  isLoaded = true;
  return native;
}
