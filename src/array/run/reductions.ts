// The states of reductions, and the task that merges them. A state is a partial result for each cell of a box, such as
// a sum with its rounding error.
import { addon } from "../../core/addon.js";
import type { BlockScope, PooledBlock } from "../../core/blocks.js";
import { type Shape, wholeBox } from "../../core/boxes.js";
import { copyBox, denseLayout } from "../../core/layouts.js";
import { at, product } from "../../core/lists.js";
import type { TaskFunction } from "../../graph/task.js";
import { nativeName, type Reducer } from "../expr/reductions.js";
import { resultOf } from "./stage-task.js";

export interface Reduction {
  readonly reducer: Reducer;
  /** The size of a cell of the finished result. */
  readonly itemSize: number;
  /** The order of the axes in the state, which is that of the program. */
  readonly order: readonly number[];
}

export interface CombineArgument {
  /** The shape of the result, if these are the last states to merge. */
  readonly finalShape: Shape | undefined;
}

/** A state of `cells` cells into which nothing has been reduced yet. */
export function emptyState({ reducer }: Reduction, cells: number, blocks: BlockScope): PooledBlock {
  const state = blocks.allocate(cells * addon().reductionStateSize(nativeName(reducer)));
  addon().resetReduction(nativeName(reducer), state.id);
  return state;
}

/** The strides by which a program reaches a state, so that all the cells along the reduced axes go to one place. */
export const reducingStrides = (strides: readonly number[], axes: readonly number[]): number[] =>
  strides.map((stride, axis) => (axes.includes(axis) ? 0 : stride));

/** The results that a state stands for, in row-major order. The state is freed. */
export function finishState(
  { reducer, itemSize, order }: Reduction,
  state: PooledBlock,
  shape: Shape,
  blocks: BlockScope,
): PooledBlock {
  const results = blocks.allocate(product(shape) * itemSize);
  addon().finishReduction(nativeName(reducer), state.id, results.id);
  blocks.free(state);
  if (order.every((axis, place) => axis === place)) return results;
  const box = wholeBox(shape);
  const rowMajor = blocks.allocate(results.bytes);
  copyBox(box, itemSize, denseLayout(rowMajor.id, box), denseLayout(results.id, box, order));
  return rowMajor;
}

/** The handler of the tasks that merge states, in the order of their inputs. */
export function combineHandler(reduction: Reduction): TaskFunction {
  const reducer = nativeName(reduction.reducer);
  return (argument, inputs, { blocks }) => {
    const { finalShape } = argument as CombineArgument;
    const states = inputs.map((input) => at(input.blocks, 0));
    const merged = emptyState(reduction, at(states, 0).bytes / addon().reductionStateSize(reducer), blocks);
    for (const state of states)
      blocks.withMemory(state, (memory) => addon().mergeReduction(reducer, merged.id, memory));
    return [resultOf(finalShape ? finishState(reduction, merged, finalShape, blocks) : merged)];
  };
}
