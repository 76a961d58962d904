// Takes the cells of an array where a mask is true, in row-major order. The mask is divided into segments, and an
// earlier round has counted the true cells of each, so every task knows where its block goes.
import { addonWith } from "../../core/addon.js";
import type { Memory } from "../../core/addon-types.js";
import { type Box, cellsIn, indicesIn, unravelIndex } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import {
  axisOfSizes,
  boxAt,
  evenAxis,
  type Grid,
  longestParts,
  mostParts,
  partAt,
  partCounts,
  rowMajorGrid,
  tooManyBlocks,
  withoutEmptyParts,
} from "../../core/grid.js";
import { at, product, sum } from "../../core/lists.js";
import { type TaskResult, worthKeeping } from "../../graph/task.js";
import { emptyNode } from "../expr/constants.js";
import { hasCells, type Node, type RoutineNode } from "../expr/nodes.js";
import { BlockArray } from "../plan/block-array.js";
import type { PlanContext } from "../plan/context.js";
import { wantedTasks } from "../plan/regions.js";
import { bytesIn } from "../plan/stage.js";
import { barrier } from "../rewrite/view-rule.js";
import { resultOf, type StageTask } from "../run/stage-task.js";
import { planOperands, type Routine, routineBlockCells, routineNode, routineStage } from "./routine.js";

/** native/routines/gather.cc */
interface Native {
  /** How many of `count` flags are set, from an offset on. */
  countFlags(count: number, flags: Memory, offset: number): number;
  /** Fills `selected` with the values whose mask is set. False if those are not just as many as it has room for. */
  selectCells(count: number, itemSize: number, values: Memory, mask: Memory, selected: Memory): boolean;
}

/** The node's inputs are the values and the mask. */
interface Selection {
  /** The number of true cells in each segment, in row-major order. */
  readonly counts: readonly number[];
}

/** A task counts up to this many segments, if there are enough of them for every worker. */
const mostSegmentsPerTask = 16;

const segmentsOf = ({ shape }: Node): Grid => rowMajorGrid(shape, routineBlockCells);

const segmentAt = (segments: Grid, segment: number): Box =>
  boxAt(segments, unravelIndex(segment, partCounts(segments)));

/** How many cells of each segment are true, in row-major order. The mask must have cells. */
export function segmentCounts(mask: Node): Node {
  const count = product(partCounts(segmentsOf(mask)));
  // Such a mask would be refused later anyway, but only after minutes of counting.
  if (count > mostParts) throw tooManyBlocks(mostParts);
  return routineNode(countRoutine, { shape: [count], dtype: "int64" }, [mask], undefined);
}

async function countSegments(task: StageTask): Promise<TaskResult[]> {
  const counts = new BigInt64Array(task.reads.length);
  for (const read of task.reads.keys()) {
    const mask = await task.borrow(read);
    counts[read] = BigInt(
      addonWith<Native>().countFlags(cellsIn(task.boxOf(read)), mask.memory, mask.offset),
    );
    mask.giveBack();
  }
  return [resultOf(task.blocks.copyOf(counts))];
}

function planCounts({ shape, inputs }: RoutineNode<undefined>, context: PlanContext): BlockArray[] {
  const segments = segmentsOf(at(inputs, 0));
  const pipelines = [planOperands(context, inputs, segments)];
  const stage = routineStage(context, countRoutine, countSegments, {
    name: "count",
    pipelines,
    details: undefined,
  });
  const perTask = Math.min(mostSegmentsPerTask, Math.ceil(product(shape) / wantedTasks));
  const blocks = new BlockArray([evenAxis(product(shape), perTask)], (block) =>
    stage.addTask({
      argument: undefined,
      reads: Array.from(indicesIn(block), ([segment = 0]) => ({
        pipeline: 0,
        box: segmentAt(segments, segment),
      })),
      memory: { scratch: product(longestParts(segments)), output: bytesIn(block, { dtype: "int64" }) },
    }),
  );
  return [blocks];
}

export const countRoutine: Routine<undefined> = {
  name: "count",
  views: barrier,
  plan: planCounts,
  tasks: [countSegments],
};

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
  const segments = segmentsOf(at(node.inputs, 0));
  const stage = routineStage(context, selectRoutine, selectBlock, {
    name: "select",
    pipelines: [planOperands(context, node.inputs, segments)],
    details: itemSize(node.dtype),
  });
  // This axis has a part for each segment. Those that are not empty are the result's blocks.
  const selected = axisOfSizes(node.parameters.counts);
  const blocks = new BlockArray(withoutEmptyParts([selected]), (block) => {
    const box = segmentAt(segments, partAt(selected, at(block.start, 0)));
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
