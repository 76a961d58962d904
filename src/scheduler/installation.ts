// The scheduler knows nothing of arrays or TileDB. The package's entry points tell it what can be run.
import type { Handler } from "../graph/task.js";

/** Makes a value again from what it was described by. */
export type Reviver = (data: never) => unknown;

export interface Installation {
  /** By name, a function that imports each handler. */
  readonly handlers: Readonly<Record<string, () => Promise<Handler>>>;
  readonly revivers: Readonly<Record<string, () => Promise<Reviver>>>;
  /** The package's public exports, which users' functions capture. */
  readonly loadExports: () => Promise<object>;
  /** The same, where they are loaded already. */
  readonly exports?: () => object;
  /** The path of the script that workers run. */
  readonly workerScript: string;
}

let installed: Installation | undefined;

export function install(given: Installation): void {
  installed = given;
}

export function installation(): Installation {
  if (!installed) throw new Error("the scheduler was used before its handlers were installed");
  return installed;
}
