// Takes the cells of an array where a mask is true, in row-major order. The mask is divided into segments, and an
// earlier round has counted the true cells of each, so every task knows where its block goes.
import { addonWith } from "../../core/addon.js";
import type { Memory } from "../../core/addon-types.js";
import { cellsIn, unravelIndex } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import {
  axisOfSizes,
  boxAt,
  longestPart,
  mostParts,
  partAt,
  partCounts,
  rowMajorGrid,
  tooManyBlocks,
  withoutEmptyParts,
} from "../../core/grid.js";
import { at, largest, range, sum } from "../../core/lists.js";
import { type TaskResult, worthKeeping } from "../../graph/task.js";
import { castBits } from "../expr/casts.js";
import { emptyNode } from "../expr/constants.js";
import { hasCells, type Node, type RoutineNode } from "../expr/nodes.js";
import { reduce } from "../expr/reductions.js";
import { pickAxes, sliceAxis } from "../expr/views.js";
import { BlockArray } from "../plan/block-array.js";
import type { PlanContext } from "../plan/context.js";
import { bytesIn } from "../plan/stage.js";
import { barrier } from "../rewrite/view-rule.js";
import { resultOf, type StageTask } from "../run/stage-task.js";
import { concatNodes } from "./concatenate.js";
import { reshapeNode } from "./reshape.js";
import { planOperands, type Routine, routineBlockCells, routineNode, routineStage } from "./routine.js";

/** native/routines/gather.cc */
interface Native {
  /** Fills `selected` with the values whose mask is set. False if those are not just as many as it has room for. */
  selectCells(count: number, itemSize: number, values: Memory, mask: Memory, selected: Memory): boolean;
}

/** The node's inputs are the values and the mask. */
interface Selection {
  /** The number of true cells in each segment, in row-major order. */
  readonly counts: readonly number[];
}

/** How many cells of each segment are true, in row-major order. The mask must have cells. */
export function segmentCounts(mask: Node): Node {
  const ones = castBits(mask, "int64");
  const segments = rowMajorGrid(mask.shape, routineBlockCells);
  const counts = partCounts(segments);
  // Such a mask would be refused later anyway, but only after minutes of planning its counts.
  if (largest(counts) > mostParts) throw tooManyBlocks(mostParts);

  // A segment is one cell thick before this axis, and whole after it.
  const cutAxis = counts.findLastIndex((count) => count > 1);
  const axes = range(counts.length).slice(Math.max(0, cutAxis));
  if (cutAxis < 0) return reduce("sum", ones, axes);
  const length = at(mask.shape, cutAxis);
  const thickness = longestPart(at(segments, cutAxis));
  const countAlong = (start: number, count: number, each: number): Node[] => {
    if (count * each === 0) return [];
    const split = reshapeNode(
      sliceAxis(ones, cutAxis, start, count * each),
      mask.shape.toSpliced(cutAxis, 1, count, each),
    );
    const totals = reduce(
      "sum",
      split,
      axes.map((axis) => axis + 1),
    );
    return [pickAxes(totals, range(cutAxis + 1))];
  };
  const rest = length % thickness;
  return concatNodes(
    [...countAlong(0, (length - rest) / thickness, thickness), ...countAlong(length - rest, 1, rest)],
    cutAxis,
  );
}

/** The values where the mask is true. `counts` are the computed cells of `segmentCounts`. */
export function selectByMask(values: Node, mask: Node, counts: readonly number[]): Node {
  const shape = [sum(counts)];
  if (!hasCells({ shape })) return emptyNode(values.dtype, shape);
  return routineNode(selectRoutine, { shape, dtype: values.dtype }, [values, mask], { counts });
}

async function selectBlock(task: StageTask, size: number, count: number): Promise<TaskResult[]> {
  const loaded = await task.load(0);
  const values = at(loaded, 0);
  const mask = at(loaded, 1);
  const block = task.blocks.allocate(count * size);
  if (!addonWith<Native>().selectCells(mask.bytes, size, values.id, mask.id, block.id)) {
    throw new TilewiseError("INVALID_VALUE", "slice", "the mask has changed since its cells were counted", {
      remedy: "If it comes from a function whose results vary, persist it first.",
    });
  }
  return [resultOf(block)];
}

function plan(node: RoutineNode<Selection>, context: PlanContext): BlockArray[] {
  const segments = rowMajorGrid(at(node.inputs, 0).shape, routineBlockCells);
  const stage = routineStage(context, selectRoutine, selectBlock, {
    name: "select",
    pipelines: [planOperands(context, node.inputs, segments)],
    details: itemSize(node.dtype),
  });
  // This axis has a part for each segment. Those that are not empty are the result's blocks.
  const selected = axisOfSizes(node.parameters.counts);
  const blocks = new BlockArray(withoutEmptyParts([selected]), (block) => {
    const segment = partAt(selected, at(block.start, 0));
    const box = boxAt(segments, unravelIndex(segment, partCounts(segments)));
    const output = stage.addTask({
      argument: cellsIn(block),
      reads: [{ pipeline: 0, box }],
      memory: { scratch: bytesIn(box, node) + bytesIn(box, { dtype: "bool" }), output: bytesIn(block, node) },
    });
    return worthKeeping(output);
  });
  return [blocks];
}

export const selectRoutine: Routine<Selection> = {
  name: "select",
  views: barrier,
  plan,
  tasks: [selectBlock],
};
