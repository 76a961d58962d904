// `persist` and `computeChunkSizes`: the actions that compute an array and give another.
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

/** Releases blocks once nothing uses them. It watches their store, which the arrays made from a persisted one share. */
const releaseWhenCollected = new FinalizationRegistry(releaseAll);

class PersistAction extends ArrayAction<PersistedArray> {
  prepare(_run: LoweringContext, arrays: readonly LazyArray[]): PreparedAction<PersistedArray> {
    const node = nodeOf(at(arrays, 0));
    const chunkGrid = chunkGridOf(at(arrays, 0));
    const { shape, dtype } = node;
    return {
      root: hasCells(node) ? node : undefined,
      finish(_values, takeBlocks) {
        const store = takeBlocks?.();
        if (!store) return new PersistedArray(node, chunkGrid);
        releaseWhenCollected.register(store, store.blocks);
        return new PersistedArray({ kind: "persisted", shape, dtype, inputs: [], store }, chunkGrid);
      },
    };
  }
}

export async function persist<D extends DType>(
  array: LazyArray<D>,
  options?: RunOptions,
): Promise<PersistedArray<D>> {
  const persisted = await computeOne(new PersistAction([array]), checkRunOptions("persist", options));
  notePersisted(persisted.nbytes);
  return persisted as PersistedArray<D>;
}

/** Computes only what it takes to resolve its array's shape. */
class ResolveShapeAction extends ArrayAction<LazyArray> {
  prepare(_run: LoweringContext, arrays: readonly LazyArray[]): PreparedAction<LazyArray> {
    return { root: undefined, finish: () => at(arrays, 0) };
  }
}

export async function computeChunkSizes<D extends DType>(
  array: LazyArray<D>,
  options?: RunOptions,
): Promise<LazyArray<D>> {
  return (await computeOne(
    new ResolveShapeAction([array]),
    checkRunOptions("computeChunkSizes", options),
  )) as LazyArray<D>;
}
