import { readBlockBox } from "../../core/blocks.js";
import { type Box, wholeBox } from "../../core/boxes.js";
import { itemSize, type TypedArray } from "../../core/dtypes.js";
import { denseLayout } from "../../core/layouts.js";
import { at, product } from "../../core/lists.js";
import { allocateData } from "../../core/ndarrays.js";
import type { Steps } from "../../core/steps.js";
import { addTask, type Input, type LocalOperation, noResult } from "../../graph/task.js";
import { boxesOf } from "../expr/cuts.js";
import type { Node } from "../expr/nodes.js";
import type { Grid } from "./grids.js";

/** Tasks that copy each block into one typed array as soon as it is made, so that it never waits in the budget. */
export function* collect(
  operation: string,
  { shape, dtype }: Node,
  grid: Grid | undefined,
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
  if (!grid) return { data, outputs };
  const blocks = yield* grid.allBlocks();
  for (const box of boxesOf(grid.cuts)) {
    outputs.push(addTask(copying, box, [at(blocks, outputs.length)], { scratch: 0, output: 0 }));
    yield;
  }
  return { data, outputs };
}
