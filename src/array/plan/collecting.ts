import { readBlockBox } from "../../core/blocks.js";
import { type Box, wholeBox } from "../../core/boxes.js";
import { itemSize, type TypedArray } from "../../core/dtypes.js";
import { denseLayout } from "../../core/layouts.js";
import { at, product } from "../../core/lists.js";
import { allocateData } from "../../core/ndarrays.js";
import { addTask, type Input, type LocalOperation, noResult } from "../../graph/task.js";
import { boxesOf } from "../expr/cuts.js";
import type { Node } from "../expr/nodes.js";
import type { Grid } from "./grids.js";

/** Tasks that copy each block into one typed array as soon as it is made, so that it never waits in the budget. */
export function collect(
  operation: string,
  { shape, dtype }: Node,
  grid: Grid | undefined,
): { data: TypedArray; outputs: Input[] } {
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
  const blocks = grid?.allBlocks() ?? [];
  const boxes = grid ? [...boxesOf(grid.cuts)] : [];
  return {
    data,
    outputs: boxes.map((box, index) => addTask(copying, box, [at(blocks, index)], { scratch: 0, output: 0 })),
  };
}
