// Lazy arrays and their writes, as the scheduler sees them.
import { type Block, readBlockBox } from "../core/blocks.js";
import { type Box, cellsIn, wholeBox } from "../core/boxes.js";
import { itemSize } from "../core/dtypes.js";
import { TilewiseError } from "../core/errors.js";
import { denseLayout } from "../core/layouts.js";
import { at, product } from "../core/lists.js";
import { allocateData, longestBuffer, ndarray } from "../core/ndarrays.js";
import { formatShape, formatSize } from "../core/sizes.js";
import type { Delivery, Lazy, LazyKind, LoweringContext } from "../graph/lazy.js";
import { addTask, type LocalOperation, noResult } from "../graph/task.js";
import { usableMemory } from "../scheduler/machine.js";
import { boxesOf } from "./expr/cuts.js";
import type { Node } from "./expr/nodes.js";
import { LazyArray, nodeOf } from "./lazy-array.js";
import type { Grid } from "./plan/grids.js";
import { Planner } from "./plan/planner.js";

/** What to compute for one value, and how to deliver it. Without a root there is nothing to compute. */
export interface Wanted {
  readonly root: Node | undefined;
  deliver(grid: Grid | undefined): Delivery;
}

/** A lazy value other than an array that is planned along with arrays. */
export interface PlannedWithArrays extends Lazy {
  prepare(run: LoweringContext): Promise<Wanted>;
}

export function checkHoldable(operation: string, { shape, dtype }: Node, alreadyHeld = 0): number {
  const bytes = product(shape) * itemSize(dtype);
  const most = Math.min(longestBuffer - 1, usableMemory() / 2 - alreadyHeld);
  if (bytes <= most) return bytes;
  const problem = `the result, ${formatShape(shape)} of ${dtype}, takes ${formatSize(bytes)}: too large to hold in memory, where at most ${formatSize(most)} fit`;
  throw new TilewiseError("TOO_LARGE", operation, problem, {
    received: shape,
    remedy: "Write it with toTileDB, or slice or reduce it first.",
  });
}

/** Each block is copied into the result as soon as it is made, and so never waits in the budget. */
function intoMemory(operation: string, node: Node): Wanted {
  return {
    root: node.shape.includes(0) ? undefined : node,
    deliver(grid) {
      const data = allocateData(operation, node.dtype, product(node.shape));
      const whole = denseLayout(data, wholeBox(node.shape));
      const collect: LocalOperation = {
        name: "collect",
        perform(argument, inputs) {
          const [box, block]: [Box, Block] = [argument as Box, at(at(inputs, 0).blocks, 0)];
          if (cellsIn(box) > 0) readBlockBox(block, box, box, itemSize(node.dtype), whole);
          return [noResult];
        },
      };
      const blocks = grid?.allBlocks() ?? [];
      const boxes = grid ? [...boxesOf(grid.cuts)] : [];
      const outputs = boxes.map((box, index) =>
        addTask(collect, box, [at(blocks, index)], { scratch: 0, output: 0 }),
      );
      return { outputs, assemble: () => ndarray(data, node.shape) };
    },
  };
}

export const arrayKind: LazyKind = {
  patience: 1,
  start(run) {
    const planner = new Planner(run);
    return async (results) => {
      let held = 0;
      for (const lazy of results)
        if (lazy instanceof LazyArray) held += checkHoldable(run.operation, nodeOf(lazy as LazyArray), held);
      const wanted: Wanted[] = [];
      for (const lazy of results) {
        wanted.push(
          lazy instanceof LazyArray
            ? intoMemory(run.operation, nodeOf(lazy as LazyArray))
            : await (lazy as PlannedWithArrays).prepare(run),
        );
      }
      const grids = planner.plan(wanted.flatMap(({ root }) => root ?? [])).reverse();
      const deliveries = wanted.map((item) => item.deliver(item.root && grids.pop()));
      planner.finish();
      return { deliveries, outputs: [] };
    };
  },
};
