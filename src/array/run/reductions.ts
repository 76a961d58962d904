// The partial results of reductions, and the task that merges them.
import { addon } from "../../core/addon.js";
import type { BlockScope, PooledBlock } from "../../core/blocks.js";
import { type Shape, wholeBox } from "../../core/boxes.js";
import { copyBox, denseLayout } from "../../core/layouts.js";
import { at, product } from "../../core/lists.js";
import type { TaskFunction } from "../../graph/task.js";
import type { CombineArgument, Reduction } from "./descriptions.js";

export function emptyState({ reducer }: Reduction, cells: number, blocks: BlockScope): PooledBlock {
  const state = blocks.allocate(cells * addon().reductionStateSize(reducer));
  addon().resetReduction(reducer, state.id);
  return state;
}

/** The results that a state stands for, in row-major order. */
export function finishState(
  { reducer, itemSize, order }: Reduction,
  state: PooledBlock,
  shape: Shape,
  blocks: BlockScope,
): PooledBlock {
  const results = blocks.allocate(product(shape) * itemSize);
  addon().finishReduction(reducer, state.id, results.id);
  blocks.free(state);
  if (order.every((axis, place) => axis === place)) return results;
  const [box, rowMajor] = [wholeBox(shape), blocks.allocate(results.bytes)];
  copyBox(box, itemSize, denseLayout(rowMajor.id, box), denseLayout(results.id, box, order));
  return rowMajor;
}

export function combine(reduction: Reduction): TaskFunction {
  return (argument, inputs, { blocks }) => {
    const { finalShape } = argument as CombineArgument;
    const states = inputs.map((input) => at(input.blocks, 0));
    const merged = emptyState(
      reduction,
      at(states, 0).bytes / addon().reductionStateSize(reduction.reducer),
      blocks,
    );
    for (const state of states) {
      blocks.withMemory(state, (memory) => {
        addon().mergeReduction(reduction.reducer, merged.id, memory);
      });
    }
    return [
      {
        value: undefined,
        blocks: [finalShape ? finishState(reduction, merged, finalShape, blocks) : merged],
      },
    ];
  };
}
