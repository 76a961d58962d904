// Reads boxes of attributes, keeping each array open for the next read.
import type { ArrayHandle, Memory } from "../core/addon-types.js";
import type { Box } from "../core/boxes.js";
import { codeOf } from "../core/errors.js";
import { getOrInsert } from "../core/lists.js";
import type { PinnedAttribute } from "./attributes.js";
import { modes } from "./codes.js";
import { ContextLease, type Location } from "./contexts.js";
import { retryIfVacuumed } from "./file-errors.js";
import { type ArrayFolder, filesAt } from "./files.js";
import { tiledb } from "./library.js";
import { storageError } from "./location.js";
import { checkVersion, openConsistently, type PinnedVersion } from "./pinned.js";
import { type Calls, readBox } from "./queries.js";

const operation = "read";

/** A context and the arrays that are open in it, each under the identity of its version. */
interface OpenContext {
  readonly lease: ContextLease;
  readonly arrays: Map<string, Promise<ArrayHandle>>;
  /** For each array, the check that it still holds its version. */
  readonly checks: Map<string, Promise<void>>;
  readonly handles: ArrayHandle[];
  /**
   * How many queries past its lease the context serves before it is replaced. Arrays that are slow to open add to it.
   */
  extraQueries: number;
  /** The reads in progress. */
  readers: number;
}

/** Reads the arrays that share one set of parameters. */
export class Reader {
  readonly #location: Location;
  readonly #mayBlock: boolean;
  #current: OpenContext | undefined;

  /** @param mayBlock Whether to block the thread, which is quicker, and which only a task may do. */
  constructor(location: Location, mayBlock: boolean) {
    this.#location = location;
    this.#mayBlock = mayBlock;
  }

  /** Fills `memory` with the cells of a box, in the attribute's cell order. */
  read(attribute: PinnedAttribute, box: Box, memory: Memory): Promise<void> {
    return this.use(attribute.pinned, 1, (array) => readBox(this.#calls, array, attribute, box, memory));
  }

  /** Lends an open array for about so many queries. */
  async use<T>(pinned: PinnedVersion, queries: number, work: (array: ArrayHandle) => Promise<T>): Promise<T> {
    let context: OpenContext | undefined;
    try {
      context = this.#contextFor(queries);
      return await this.#useIn(context, pinned, work);
    } catch (error) {
      // This code comes from a check in the program that `work` ran, and the task will name it.
      if (codeOf(error) === "INVALID_VALUE") throw error;
      // Files that vanish mean that the version has gone, which is the better thing to say.
      const checking =
        context && codeOf(error) !== "VERSION_CHANGED" ? this.#check(context, pinned) : undefined;
      const cause = await checking?.catch((better: unknown) => better);
      this.close();
      throw storageError(operation, pinned.location, cause ?? error);
    } finally {
      if (context) this.#endUse(context);
    }
  }

  /** Has the next use of each open array check its version again. */
  recheckVersions(): void {
    this.#current?.checks.clear();
  }

  /** Closes the open arrays, once the reads in progress have finished. */
  close(): void {
    if (this.#current?.readers === 0) freeContext(this.#current);
    this.#current = undefined;
  }

  get #calls(): Calls {
    return this.#mayBlock ? tiledb() : tiledb().later;
  }

  /** Begins a use of the current context, or of a new one if that is used up. */
  #contextFor(queries: number): OpenContext {
    if (this.#current && this.#current.lease.usesLeft + this.#current.extraQueries <= 0) this.close();
    this.#current ??= {
      lease: ContextLease.take(this.#location),
      arrays: new Map(),
      checks: new Map(),
      handles: [],
      extraQueries: 0,
      readers: 0,
    };
    this.#current.readers++;
    this.#current.lease.usesLeft -= queries;
    return this.#current;
  }

  #endUse(context: OpenContext): void {
    context.readers--;
    if (context.readers === 0 && context !== this.#current) freeContext(context);
  }

  async #useIn<T>(
    context: OpenContext,
    pinned: PinnedVersion,
    work: (array: ArrayHandle) => Promise<T>,
  ): Promise<T> {
    const array = await getOrInsert(context.arrays, pinned.identity, () => this.#open(context, pinned));
    // An array that was left open is checked again, which an object store answers while the work goes on.
    const check = getOrInsert(context.checks, pinned.identity, () => this.#check(context, pinned));
    const working = work(array);
    await Promise.allSettled([check, working]);
    await check;
    return working;
  }

  async #open(context: OpenContext, pinned: PinnedVersion): Promise<ArrayHandle> {
    const { lease, handles } = context;
    const { location, version } = pinned;
    context.extraQueries += version.names.length;
    const array = await openConsistently(this.#folder(context, pinned), pinned, () =>
      retryIfVacuumed(async () => {
        lease.usesLeft--;
        const opened = await this.#calls.openArray(lease.context, location.uri, modes.read, version.window);
        handles.push(opened);
        return opened;
      }),
    );
    context.checks.set(pinned.identity, Promise.resolve());
    return array;
  }

  async #check(context: OpenContext, pinned: PinnedVersion): Promise<void> {
    await checkVersion(this.#folder(context, pinned), pinned);
  }

  #folder({ lease }: OpenContext, { location }: PinnedVersion): ArrayFolder {
    return { operation, uri: location.uri, files: filesAt(location, lease.context, this.#mayBlock) };
  }
}

function freeContext({ handles, lease }: OpenContext): void {
  for (const array of handles) tiledb().close(array);
  lease.release();
}
