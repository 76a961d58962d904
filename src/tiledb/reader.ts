// Reads boxes of sources, on the thread that needs them.
import type { ArrayHandle, Memory, QueryField, Ranges } from "../core/addon-types.js";
import { type Box, cellsIn } from "../core/boxes.js";
import { itemSize } from "../core/dtypes.js";
import { remember } from "../core/lists.js";
import { layouts, modes } from "./codes.js";
import { rangesOf } from "./geometry.js";
import { tiledb } from "./library.js";
import { contextParameters, ContextLease, type Location } from "./contexts.js";
import { storageError } from "./location.js";
import type { Source } from "./source.js";
import { checkVersion, versionError } from "./version.js";

function readDense(array: ArrayHandle, layout: number, ranges: Ranges, field: QueryField): void {
  const query = tiledb().createQuery(array, layout, ranges);
  try {
    const { complete, dataSizes } = tiledb().submitQuery(query, [field]);
    if (!complete || dataSizes[0] !== field.data[1]) {
      throw Object.assign(new Error("libtiledb returned only part of the cells asked for"), {
        code: "STORAGE",
      });
    }
  } finally {
    tiledb().close(query);
  }
}

/** Reads the sources that share one set of parameters, keeping each open for the next read. */
export class Reader {
  readonly #location: Location;
  readonly #arrays = new Map<string, ArrayHandle>();
  #lease: ContextLease | undefined;
  /** Further queries before the context is replaced, earned by arrays that are dear to open again. */
  #extraQueries = 0;

  /** Readers with the same key can stand in for each other. */
  static keyOf(location: Location): string {
    return JSON.stringify(contextParameters(location));
  }

  constructor(location: Location) {
    this.#location = location;
  }

  /** Fills `memory` with the cells of a box, in the source's own cell order. */
  read(source: Source, box: Box, memory: Memory): void {
    if (this.#lease && --this.#lease.usesLeft + this.#extraQueries <= 0) this.close();
    const layout = source.cellOrder[0] === 0 ? layouts["row-major"] : layouts["col-major"];
    const data = [memory, cellsIn(box) * itemSize(source.dtype)] as const;
    try {
      readDense(this.#open(source), layout, rangesOf(source, box), { name: source.attribute, data });
    } catch (error) {
      throw this.#explain(source, error);
    }
  }

  close(): void {
    for (const array of this.#arrays.values()) tiledb().close(array);
    this.#arrays.clear();
    this.#lease?.release();
    this.#lease = undefined;
    this.#extraQueries = 0;
  }

  #open({ identity, location, version }: Source): ArrayHandle {
    return remember(this.#arrays, identity, () => {
      const { context } = (this.#lease ??= ContextLease.take(this.#location));
      this.#lease.usesLeft--;
      this.#extraQueries += version.fragments.length;
      let array: ArrayHandle | undefined;
      try {
        array = tiledb().openArray(context, location.uri, modes.read, version.window);
        checkVersion("read", context, array, location.uri, version);
        return array;
      } catch (error) {
        if (array) tiledb().close(array);
        else if (!tiledb().isFolder(context, location.uri))
          throw versionError("read", location.uri, "it does not exist any more");
        throw error;
      }
    });
  }

  /** Files that vanish in mid-run mean that the version has gone, which opening again will show. */
  #explain(source: Source, error: unknown): Error {
    let cause = error;
    if (this.#arrays.has(source.identity)) {
      this.close();
      try {
        this.#open(source);
      } catch (better) {
        cause = better;
      }
    }
    return storageError("read", source.location, cause);
  }
}
