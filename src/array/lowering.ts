// Lazy arrays and their writes, as the scheduler sees them.
import { type Block, readBlockBox } from "../core/blocks.js";
import { type Box, cellsIn, wholeBox } from "../core/boxes.js";
import { itemSize, typedArrayName } from "../core/dtypes.js";
import { TilewiseError } from "../core/errors.js";
import { denseLayout } from "../core/layouts.js";
import { at, product, remember } from "../core/lists.js";
import { allocateData, longestBuffer, ndarray } from "../core/ndarrays.js";
import { formatShape, formatSize } from "../core/sizes.js";
import type { Lazy, LazyKind, Lowered, Lowerer, LoweringContext } from "../graph/lazy.js";
import { addTask, type Input, type LocalOperation, noResult } from "../graph/task.js";
import { usableMemory } from "../scheduler/machine.js";
import { boxesOf } from "./expr/cuts.js";
import type { Node } from "./expr/nodes.js";
import { LazyArray, nodeOf } from "./lazy-array.js";
import { Planner } from "./plan/planner.js";
import { packedBlock } from "../scheduler/travel/packed.js";
import { keep } from "./expr/build.js";
import { ArrayJob, type Wanted } from "./jobs.js";
import { wholeCuts } from "./plan/user-stages.js";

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
      return { outputs, assemble: () => ({ value: ndarray(data, node.shape) }) };
    },
  };
}

/** The whole array as one block, which a user's function gets as an ndarray. */
function asArgument(operation: string, node: Node): Wanted<Input> {
  checkHoldable(operation, node);
  const nothing: LocalOperation = {
    name: "empty array",
    perform: (_argument, _inputs, { blocks }) => [
      { value: packedBlock(typedArrayName(node.dtype), node.shape), blocks: [blocks.allocate(0)] },
    ],
  };
  return {
    root: node.shape.includes(0) ? undefined : keep(node, wholeCuts(node.shape)),
    deliver: (grid) =>
      grid ? at(grid.allBlocks(), 0) : addTask(nothing, undefined, [], { scratch: 0, output: 0 }),
  };
}

function startLowering(run: LoweringContext): Lowerer {
  const planner = new Planner(run);
  const prepared = new Map<Lazy, Wanted | Promise<Wanted>>();
  const prepare = (job: ArrayJob<unknown>): Wanted | Promise<Wanted> =>
    remember(prepared, job, () => job.prepare(run));

  const plan = (results: readonly Wanted[], asArguments: readonly Wanted<Input>[]): Lowered => {
    const grids = planner.plan([...results, ...asArguments].flatMap(({ root }) => root ?? [])).reverse();
    const deliver = <Made>(wanted: Wanted<Made>): Made => wanted.deliver(wanted.root && grids.pop());
    const lowered = { deliveries: results.map(deliver), outputs: asArguments.map(deliver) };
    planner.finish();
    return lowered;
  };
  return (results, asArguments) => {
    let held = 0;
    for (const lazy of results)
      if (lazy instanceof LazyArray) held += checkHoldable(run.operation, nodeOf(lazy as LazyArray), held);
    const wantedWhole = asArguments.map((lazy) => asArgument(run.operation, nodeOf(lazy as LazyArray)));
    const wanted = results.map((lazy) =>
      lazy instanceof ArrayJob ? prepare(lazy) : intoMemory(run.operation, nodeOf(lazy as LazyArray)),
    );
    return wanted.some((item) => item instanceof Promise)
      ? Promise.all(wanted.map(async (item) => item)).then((ready) => plan(ready, wantedWhole))
      : plan(wanted as Wanted[], wantedWhole);
  };
}

export const arrayKind: LazyKind = { patience: 1, start: startLowering };
