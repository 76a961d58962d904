// A reduction of each window of `width` neighbouring cells along an axis, at a cost that does not depend on the width.
// native/kernels/loops/windows.h has the method. No cell is ever taken back out of a total, so a huge value, an
// infinity or a NaN touches only the windows that hold it.
import { addonWith } from "../../core/addon.js";
import type { Memory } from "../../core/addon-types.js";
import { itemSize, storageOf } from "../../core/dtypes.js";
import { axisOfBoundaries, boundariesOf, type Grid, regularSize } from "../../core/grid.js";
import { at, product } from "../../core/lists.js";
import type { TaskResult } from "../../graph/task.js";
import type { Node, RoutineNode } from "../expr/nodes.js";
import { labelOfReducer, nativeName, type Reducer, type ReducerName } from "../expr/reductions.js";
import { rangeBetween, stopOfRange } from "../expr/strided-ranges.js";
import { BlockArray } from "../plan/block-array.js";
import type { PlanContext } from "../plan/context.js";
import { fitRegionsFrom, type StageWork } from "../plan/regions.js";
import { mergeParts } from "../plan/regular-grids.js";
import { bytesIn } from "../plan/stage.js";
import type { ViewRule } from "../rewrite/view-rule.js";
import { resultOf, type StageTask } from "../run/stage-task.js";
import { planOperands, type Routine, routineBlockCells, routineNode, routineStage } from "./routine.js";

/** native/kernels/exports.cc */
interface Native {
  /** Reduces each window along the middle of three axes, on which `values` has `width - 1` more cells than `results`. */
  reduceWindows(
    reducer: string,
    resultShape: readonly [outer: number, length: number, inner: number],
    width: number,
    values: Memory,
    results: Memory,
  ): void;
}

interface Sliding {
  readonly reducer: Reducer;
  readonly axis: number;
  readonly width: number;
}

/** The widest window, since a task holds a few of them. */
export const widestWindow = routineBlockCells;

/** A block is this many windows long if it can be, so that the cells which it shares with the next are few. */
const windowsPerBlock = 4;

/** The native loop holds a partial result for each cell of a window, and `least` of them if the window is narrower. */
const partials = { bytesEach: 24, least: 2 ** 14 };

/** The reduction of each window along an axis, which gets `width - 1` cells shorter. */
export function slideReduction(name: ReducerName, node: Node, axis: number, width: number): Node {
  const shape = node.shape.with(axis, at(node.shape, axis) - width + 1);
  const reducer = { name, type: storageOf(node.dtype) };
  return routineNode(slidingWindowRoutine, { shape, dtype: node.dtype }, [node], { reducer, axis, width });
}

const views: ViewRule<RoutineNode<Sliding>> = {
  widen: ({ parameters: { axis } }, wanted) =>
    wanted.with(axis, rangeBetween(at(wanted, axis).start, stopOfRange(at(wanted, axis)))),
  rangesOfInputs: ({ parameters: { axis, width } }, ranges) => [
    ranges.with(axis, { ...at(ranges, axis), length: at(ranges, axis).length + width - 1 }),
  ],
};

async function reduceWindows(task: StageTask, { reducer, axis, width }: Sliding): Promise<TaskResult[]> {
  const [values] = await task.load(0);
  const { shape } = task.boxOf(0);
  const resultShape = [
    product(shape.slice(0, axis)),
    at(shape, axis) - width + 1,
    product(shape.slice(axis + 1)),
  ] as const;
  const results = task.blocks.allocate(product(resultShape) * itemSize(reducer.type));
  addonWith<Native>().reduceWindows(nativeName(reducer), resultShape, width, values.id, results.id);
  return [resultOf(results)];
}

/** The regions of the input, in each of which one task's windows start. */
function chooseRegions(work: StageWork, { axis, width }: Sliding): Grid {
  const along = at(work.pieces, axis);
  const long = mergeParts(along, Math.ceil((windowsPerBlock * width) / regularSize(along)));
  return fitRegionsFrom(work.pieces.with(axis, long), work, Math.max(routineBlockCells, 2 * width), [axis]);
}

function plan(node: RoutineNode<Sliding>, context: PlanContext): BlockArray[] {
  const { reducer, axis, width } = node.parameters;
  const pipeline = planOperands(context, node.inputs, (work) => chooseRegions(work, node.parameters));
  const stage = routineStage(context, slidingWindowRoutine, reduceWindows, {
    name: `sliding ${labelOfReducer(reducer)}`,
    pipelines: [pipeline],
    details: node.parameters,
  });
  const length = at(node.shape, axis);
  const starts = boundariesOf(at(pipeline.regions, axis)).filter((position) => position < length);
  const blocks = new BlockArray(
    pipeline.regions.with(axis, axisOfBoundaries([...starts, length])),
    (block) => {
      const box = { start: block.start, shape: block.shape.with(axis, at(block.shape, axis) + width - 1) };
      const scratch = bytesIn(box, node) + partials.bytesEach * Math.max(width, partials.least);
      return stage.addTask({
        argument: undefined,
        reads: [{ pipeline: 0, box }],
        memory: { scratch, output: bytesIn(block, node) },
      });
    },
  );
  return [blocks];
}

export const slidingWindowRoutine: Routine<Sliding> = {
  name: "sliding window",
  views,
  plan,
  tasks: [reduceWindows],
};
