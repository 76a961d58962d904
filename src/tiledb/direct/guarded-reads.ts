// Reads of one version by the direct reader. The version is checked first, and again if a file cannot be read. If the
// version is still there then, libtiledb takes over, provided that there is memory for its whole tiles.
import { addon } from "../../core/addon.js";
import type { NativeReader } from "../../core/addon-types.js";
import { codeOf, TilewiseError, toTilewiseError } from "../../core/errors.js";
import { formatSize } from "../../core/sizes.js";
import { localFolder } from "../files.js";
import { storageError } from "../location.js";
import { checkVersion, type PinnedVersion } from "../pinned.js";
import { problemOf } from "./native.js";

const operation = "read";

export interface Fallback<T> {
  /** The memory that libtiledb would take, beyond what has been allowed for. */
  readonly bytes: () => number;
  readonly spareBytes: number;
  readonly read: () => Promise<T>;
}

export class GuardedReads {
  /** Why libtiledb has taken over, if it has. */
  fallback: { readonly reader: "libtiledb"; readonly reason: string } | undefined;

  readonly #pinned: PinnedVersion;
  readonly #mayBlock: boolean;
  #firstCheck: Promise<void> | undefined;

  /** @param mayBlock Whether to block the thread, which is quicker, and which only a task may do. */
  constructor(pinned: PinnedVersion, mayBlock: boolean) {
    this.#pinned = pinned;
    this.#mayBlock = mayBlock;
  }

  /** Does some work with direct readers, or else the fallback's, which must make up for any part of that work. */
  async attempt<T>(
    readers: readonly NativeReader[],
    work: () => T | Promise<T>,
    fallback: Fallback<T>,
  ): Promise<T> {
    if (this.fallback === undefined) {
      this.#firstCheck ??= this.#check();
      await this.#firstCheck;
      try {
        return await work();
      } catch (error) {
        const problem = readers.map(problemOf).find((found) => found !== undefined);
        if (problem === undefined)
          throw codeOf(error) === "STORAGE" ? toTilewiseError(operation, error) : error;
        await this.#check();
        this.fallback = { reader: "libtiledb", reason: `the direct reader could not go on (${problem})` };
      }
    }
    const bytes = fallback.bytes();
    if (bytes <= fallback.spareBytes) return fallback.read();
    const { uri } = this.#pinned.location;
    throw new TilewiseError("STORAGE", operation, `${uri} may be damaged: ${this.fallback.reason}`, {
      received: uri,
      remedy: `libtiledb would need another ${formatSize(bytes)} to try, which was not planned for. Open the array with reader: "libtiledb".`,
    });
  }

  /** As a resource of a run, this holds nothing. */
  close(): void {
    this.#firstCheck = undefined;
  }

  async #check(): Promise<void> {
    const { location } = this.#pinned;
    try {
      await checkVersion(localFolder(operation, location.uri, this.#mayBlock), this.#pinned);
    } catch (error) {
      this.#firstCheck = undefined;
      throw storageError(operation, location, error);
    }
  }
}

/** Closes native readers once some work with them has ended. */
export async function usingReaders<T>(readers: readonly NativeReader[], work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } finally {
    for (const reader of readers) addon().close(reader);
  }
}
