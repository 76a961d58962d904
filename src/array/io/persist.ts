import type { DType } from "../../core/dtypes.js";
import { notePersisted } from "../../core/garbage.js";
import { at } from "../../core/lists.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { releaseAll } from "../../graph/task.js";
import { computeOne } from "../../scheduler/compute.js";
import { checkRunOptions, type RunOptions } from "../../scheduler/options.js";
import { ArrayAction, type PreparedAction } from "../actions.js";
import { hasCells } from "../expr/nodes.js";
import { chunkGridOf, type LazyArray, nodeOf, PersistedArray } from "../lazy-array.js";

// It watches the store rather than the array, since arrays derived from that one need the blocks too.
const forgotten = new FinalizationRegistry(releaseAll);

class Persisting extends ArrayAction<PersistedArray> {
  prepare(_run: LoweringContext, arrays: readonly LazyArray[]): PreparedAction<PersistedArray> {
    const [node, chunking] = [nodeOf(at(arrays, 0)), chunkGridOf(at(arrays, 0))];
    const { shape, dtype } = node;
    return {
      root: hasCells(node) ? node : undefined,
      finish(_values, takeBlocks) {
        const store = takeBlocks?.();
        if (!store) return new PersistedArray(node, chunking);
        forgotten.register(store, store.blocks);
        return new PersistedArray({ kind: "persisted", shape, dtype, inputs: [], store }, chunking);
      },
    };
  }
}

export async function persist<D extends DType>(
  array: LazyArray<D>,
  options?: RunOptions,
): Promise<PersistedArray<D>> {
  const persisted = await computeOne(new Persisting([array]), checkRunOptions("persist", options));
  notePersisted(persisted.nbytes);
  return persisted as PersistedArray<D>;
}

/** Computes no more than settling its array takes. */
class Measuring extends ArrayAction<LazyArray> {
  prepare(_run: LoweringContext, arrays: readonly LazyArray[]): PreparedAction<LazyArray> {
    return { root: undefined, finish: () => at(arrays, 0) };
  }
}

export async function computeChunkSizes<D extends DType>(
  array: LazyArray<D>,
  options?: RunOptions,
): Promise<LazyArray<D>> {
  return (await computeOne(
    new Measuring([array]),
    checkRunOptions("computeChunkSizes", options),
  )) as LazyArray<D>;
}
