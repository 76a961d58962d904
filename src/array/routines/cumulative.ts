// Running sums and products. Each block takes the last totals of the block before it, so the cells are combined
// strictly in order, and the blocks do not change the rounding.
import { addonWith } from "../../core/addon.js";
import type { Memory } from "../../core/addon-types.js";
import { readBlock } from "../../core/blocks.js";
import { storageOf } from "../../core/dtypes.js";
import { partCounts } from "../../core/grid.js";
import { at, omit, product } from "../../core/lists.js";
import type { TaskResult } from "../../graph/task.js";
import { hasCells, type Node, type RoutineNode } from "../expr/nodes.js";
import { labelOfReducer, nativeName, type Reducer } from "../expr/reductions.js";
import { stopOfRange, wholeRange } from "../expr/strided-ranges.js";
import { BlockArray, otherOutput } from "../plan/block-array.js";
import type { PlanContext } from "../plan/context.js";
import { bytesIn } from "../plan/stage.js";
import type { ViewRule } from "../rewrite/view-rule.js";
import { resultOf, type StageTask } from "../run/stage-task.js";
import { dryPlan, planOperands, type Routine, routineNode, routineStage } from "./routine.js";

/** native/routines/cumulative.cc */
interface Native {
  /**
   * Accumulates in place along the middle of three axes. It starts from `totals` if it `continues`, and leaves the last
   * totals there.
   */
  accumulate(
    reducer: string,
    outer: number,
    length: number,
    inner: number,
    cells: Memory,
    totals: Memory,
    continues: boolean,
  ): void;
}

interface Accumulation {
  readonly reducer: Reducer;
  readonly axis: number;
}

/** The running totals along an axis. The node must be float64 or int64. */
export function cumulate(name: "sum" | "prod", node: Node, axis: number): Node {
  if (!hasCells(node)) return node;
  return routineNode(cumulativeRoutine, node, [node], {
    reducer: { name, type: storageOf(node.dtype) },
    axis,
  });
}

/** A total needs every cell before it along the axis, and none after it. */
const views: ViewRule<RoutineNode<Accumulation>> = {
  widen: ({ parameters: { axis } }, wanted) => wanted.with(axis, wholeRange(stopOfRange(at(wanted, axis)))),
  rangesOfInputs: (_node, ranges) => [ranges],
};

/** Its second result is the last totals, which the next block along the axis takes as its input. */
async function accumulateBlock(task: StageTask, { reducer, axis }: Accumulation): Promise<TaskResult[]> {
  const [cells] = await task.load(0);
  const { shape } = task.boxOf(0);
  const [earlier] = task.inputs;
  const totals = task.blocks.allocate(cells.bytes / at(shape, axis));
  if (earlier) readBlock(at(earlier.blocks, 0), totals.id);
  const outer = product(shape.slice(0, axis));
  const inner = product(shape.slice(axis + 1));
  const continues = earlier !== undefined;
  addonWith<Native>().accumulate(
    nativeName(reducer),
    outer,
    at(shape, axis),
    inner,
    cells.id,
    totals.id,
    continues,
  );
  return [resultOf(cells), resultOf(totals)];
}

function plan(node: RoutineNode<Accumulation>, context: PlanContext): BlockArray[] {
  const { reducer, axis } = node.parameters;
  const input = at(node.inputs, 0);
  const grid = dryPlan(context, input).regions;
  const counts = partCounts(grid);
  // The blocks along the axis form a chain. With fewer chains than workers, the idle ones do the reading.
  const readsApart = at(counts, axis) > 1 && product(omit(counts, [axis])) < context.run.workers;
  const stage = routineStage(context, cumulativeRoutine, accumulateBlock, {
    name: `cumulative ${labelOfReducer(reducer)}`,
    pipelines: [planOperands(context, [readsApart ? context.materializeNow(input, grid) : input], grid)],
    details: node.parameters,
    runsInOrder: true,
  });
  const blocks: BlockArray = new BlockArray(grid, (box, index) => {
    const previous = at(index, axis) - 1;
    const bytes = bytesIn(box, node);
    return stage.addTask({
      argument: undefined,
      reads: [{ pipeline: 0, box }],
      inputs: () => (previous < 0 ? [] : [otherOutput(blocks.block(index.with(axis, previous)), 1)]),
      outputCount: 2,
      memory: { scratch: 0, output: bytes + bytes / at(box.shape, axis) },
    });
  });
  return [blocks];
}

export const cumulativeRoutine: Routine<Accumulation> = {
  name: "cumulative",
  views,
  plan,
  tasks: [accumulateBlock],
};
