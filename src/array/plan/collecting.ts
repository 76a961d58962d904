import { readBlockBox } from "../../core/blocks.js";
import { type Box, wholeBox } from "../../core/boxes.js";
import { itemSize, type TypedArray } from "../../core/dtypes.js";
import { boxesOf } from "../../core/grid.js";
import { denseLayout } from "../../core/layouts.js";
import { at, product } from "../../core/lists.js";
import { allocateData } from "../../core/ndarrays.js";
import type { Steps } from "../../core/steps.js";
import { addTask, type Input, type LocalOperation, noResult } from "../../graph/task.js";
import type { Node } from "../expr/nodes.js";
import type { BlockArray } from "./block-array.js";

/**
 * Plans the tasks that bring an array to the calling thread. Each copies one block into the result's typed array as
 * soon as the block is made, so that it never waits in the budget.
 * @param blocks Undefined if the array has no cells.
 */
export function* collect(
  operation: string,
  { shape, dtype }: Node,
  blocks: BlockArray | undefined,
): Steps<{ data: TypedArray; outputs: Input[] }> {
  const data = allocateData(operation, dtype, product(shape));
  const whole = denseLayout(data, wholeBox(shape));
  const copying: LocalOperation = {
    name: "collect",
    perform(argument, inputs) {
      const box = argument as Box;
      readBlockBox(at(at(inputs, 0).blocks, 0), box, box, itemSize(dtype), whole);
      return [noResult];
    },
  };
  const outputs: Input[] = [];
  if (!blocks) return { data, outputs };
  const inputs = yield* blocks.allBlocks();
  for (const box of boxesOf(blocks.grid)) {
    outputs.push(addTask(copying, box, [at(inputs, outputs.length)], { scratch: 0, output: 0 }));
    yield;
  }
  return { data, outputs };
}
