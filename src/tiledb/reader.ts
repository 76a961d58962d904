// Reads boxes of sources, keeping each array open for the next read.
import type { ArrayHandle, Memory } from "../core/addon-types.js";
import type { Box } from "../core/boxes.js";
import { codeOf } from "../core/errors.js";
import { getOrInsert } from "../core/lists.js";
import type { PinnedAttribute } from "./attributes.js";
import { modes } from "./codes.js";
import { ContextLease, type Location } from "./contexts.js";
import { despiteTidying } from "./file-errors.js";
import { type ArrayFolder, filesAt } from "./files.js";
import { tiledb } from "./library.js";
import { storageError } from "./location.js";
import { checkVersion, openSteadily, type Pinned } from "./pinned.js";
import { type Calls, readBox } from "./queries.js";

const operation = "read";

/** A context and the arrays that are open in it. */
interface Generation {
  readonly lease: ContextLease;
  readonly arrays: Map<string, Promise<ArrayHandle>>;
  /** Whether each array still holds its version. */
  readonly checks: Map<string, Promise<void>>;
  readonly handles: ArrayHandle[];
  /** Further queries before it is replaced, earned by arrays that are dear to open again. */
  extraQueries: number;
  readers: number;
}

/** Serves the sources that share one set of parameters. */
export class Reader {
  readonly #location: Location;
  readonly #mayBlock: boolean;
  #current: Generation | undefined;

  /** A task may block its thread, which is quicker. Anything else must leave the event loop free. */
  constructor(location: Location, mayBlock: boolean) {
    this.#location = location;
    this.#mayBlock = mayBlock;
  }

  /** Fills `memory` with the cells of a box, in the source's cell order. */
  read(source: PinnedAttribute, box: Box, memory: Memory): Promise<void> {
    return this.use(source.pinned, 1, (array) => readBox(this.#calls, array, source, box, memory));
  }

  /** Lends an open array for about so many queries. */
  async use<T>(pinned: Pinned, queries: number, work: (array: ArrayHandle) => Promise<T>): Promise<T> {
    if (this.#current && this.#current.lease.usesLeft + this.#current.extraQueries <= 0) this.close();
    let generation: Generation | undefined;
    try {
      generation = this.#current ??= {
        lease: ContextLease.take(this.#location),
        arrays: new Map(),
        checks: new Map(),
        handles: [],
        extraQueries: 0,
        readers: 0,
      };
      const used = generation;
      used.readers++;
      used.lease.usesLeft -= queries;
      const array = await getOrInsert(used.arrays, pinned.identity, () => this.#open(used, pinned));
      // An array that was left open is checked again, which an object store answers while the work goes on.
      const check = getOrInsert(used.checks, pinned.identity, () => this.#check(used, pinned));
      const working = work(array);
      await Promise.allSettled([check, working]);
      await check;
      return await working;
    } catch (error) {
      if (codeOf(error) === "INVALID_VALUE") throw error; // A fault of the program, which the task will name.
      // Files that vanish mean that the version has gone, which is the better thing to say.
      const checking =
        generation && codeOf(error) !== "VERSION_CHANGED" ? this.#check(generation, pinned) : undefined;
      const cause = await checking?.catch((better: unknown) => better);
      this.close();
      throw storageError(operation, pinned.location, cause ?? error);
    } finally {
      if (generation && --generation.readers === 0 && generation !== this.#current) Reader.#free(generation);
    }
  }

  /** Has the next use of each open array check its version again. */
  distrust(): void {
    this.#current?.checks.clear();
  }

  /** Reads in progress finish first. */
  close(): void {
    if (this.#current?.readers === 0) Reader.#free(this.#current);
    this.#current = undefined;
  }

  get #calls(): Calls {
    return this.#mayBlock ? tiledb() : tiledb().later;
  }

  async #open(generation: Generation, pinned: Pinned): Promise<ArrayHandle> {
    const { lease, handles } = generation;
    const { location, version } = pinned;
    generation.extraQueries += version.names.length;
    const array = await openSteadily(this.#folder(generation, pinned), pinned, () =>
      despiteTidying(async () => {
        lease.usesLeft--;
        const opened = await this.#calls.openArray(lease.context, location.uri, modes.read, version.window);
        handles.push(opened);
        return opened;
      }),
    );
    generation.checks.set(pinned.identity, Promise.resolve());
    return array;
  }

  async #check(generation: Generation, pinned: Pinned): Promise<void> {
    await checkVersion(this.#folder(generation, pinned), pinned);
  }

  #folder({ lease }: Generation, { location }: Pinned): ArrayFolder {
    return { operation, uri: location.uri, files: filesAt(location, lease.context, this.#mayBlock) };
  }

  static #free({ handles, lease }: Generation): void {
    for (const array of handles) tiledb().close(array);
    lease.release();
  }
}
