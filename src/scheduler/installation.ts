// The scheduler knows nothing of arrays or TileDB. The package's entry points tell it what can be run.
import type { Handler } from "../graph/task.js";

/** Makes a lazy value again from the data of its `LazyDescription`. */
export type Reviver = (data: never) => unknown;

/** What an entry point or a worker's script gives the scheduler. */
export interface Installation {
  /** For each handler's name, a function that imports it. */
  readonly handlers: Readonly<Record<string, () => Promise<Handler>>>;
  /** For each reviver's name, a function that imports it. */
  readonly revivers: Readonly<Record<string, () => Promise<Reviver>>>;
  /** Imports the package's public exports, which users' functions may capture. */
  readonly loadExports: () => Promise<object>;
  /** Gives the package's public exports, on a thread that has already loaded them. */
  readonly exports?: () => object;
  /** The path of the script that workers run. */
  readonly workerScript: string;
}

let installed: Installation | undefined;

export function install(given: Installation): void {
  installed = given;
}

export function getInstallation(): Installation {
  if (!installed) throw new Error("the scheduler was used before its handlers were installed");
  return installed;
}
