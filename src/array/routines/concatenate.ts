// Arrays side by side in a larger one. It stands behind concat, pad, roll and `with`. A task makes one block of the
// result, by evaluating each part that has cells there straight into its place.
import { type Box, boxFrom, cellsIn, intersect, type Shape, stopOf, wholeBox } from "../../core/boxes.js";
import { type DType, itemSize } from "../../core/dtypes.js";
import {
  axisOfBoundaries,
  boundariesOf,
  type Grid,
  gridOfBox,
  longestParts,
  partsTouching,
  regularGrid,
  regularSize,
} from "../../core/grid.js";
import { denseLayout } from "../../core/layouts.js";
import { at, getOrInsert, lookUp, maxBy, product, range } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import type { Input, TaskResult } from "../../graph/task.js";
import { emptyNode } from "../expr/constants.js";
import { hasCells, type Node, type RoutineNode } from "../expr/nodes.js";
import { cellsBefore, type StridedRange } from "../expr/strided-ranges.js";
import { boxTransform } from "../expr/transform.js";
import { view } from "../expr/views.js";
import { BlockArray } from "../plan/block-array.js";
import type { PlanContext, Planning } from "../plan/context.js";
import type { PipelinePlan } from "../plan/pipeline-plan.js";
import { leastShare, regroup } from "../plan/regions.js";
import { grow, partShape } from "../plan/regular-grids.js";
import { bytesIn } from "../plan/stage.js";
import { addUpload, isInMemory, layoutInMemory, uploadOperation } from "../plan/uploads.js";
import { shapeOfRanges, type ViewRule } from "../rewrite/view-rule.js";
import { resultOf, type StageTask } from "../run/stage-task.js";
import {
  dryPlan,
  isCallOf,
  planOperands,
  type Routine,
  routineBlockCells,
  routineNode,
  routineStage,
} from "./routine.js";

/** A node, and the position of its first cell in a larger array. */
export interface PlacedNode {
  readonly node: Node;
  readonly start: readonly number[];
}

/** Where each input starts. Together the inputs fill the result, and none overlaps another. */
interface Concatenation {
  readonly starts: readonly (readonly number[])[];
}

type ConcatenateNode = RoutineNode<Concatenation>;

/**
 * A part that is itself a concatenation of up to this many is replaced by its own parts, so that it is not copied
 * twice. Without a limit, joining one array after another in a loop would take quadratic time.
 */
const mostFlattenedParts = 1024;

function flattenPart({ node, start }: PlacedNode): PlacedNode[] {
  if (!isCallOf(node, concatenateRoutine) || node.inputs.length > mostFlattenedParts)
    return [{ node, start }];
  return node.inputs.map((input, index) => ({
    node: input,
    start: at(node.parameters.starts, index).map((position, axis) => position + at(start, axis)),
  }));
}

/** An array made of parts, which must fill its shape without overlapping. */
export function assembleParts(dtype: DType, shape: Shape, given: readonly PlacedNode[]): Node {
  const parts = given.filter(({ node }) => hasCells(node)).flatMap(flattenPart);
  if (parts.length <= 1) return parts[0]?.node ?? emptyNode(dtype, shape);
  const inputs = parts.map(({ node }) => node);
  return routineNode(concatenateRoutine, { shape, dtype }, inputs, {
    starts: parts.map(({ start }) => start),
  });
}

/** Nodes of one dtype, one after another along an axis. */
export function concatNodes(nodes: readonly Node[], axis: number): Node {
  const { dtype, shape } = at(nodes, 0);
  const parts: PlacedNode[] = [];
  let length = 0;
  for (const node of nodes) {
    parts.push({ node, start: shape.map(() => 0).with(axis, length) });
    length += at(node.shape, axis);
  }
  return assembleParts(dtype, shape.with(axis, length), parts);
}

/** `node` with one box replaced by `inner`. What lies round that box becomes two more parts for each axis. */
export function replaceBox(node: Node, inner: PlacedNode): Node {
  const parts = [inner];
  let rest = wholeBox(node.shape);
  for (const [axis, start] of inner.start.entries()) {
    const stop = start + at(inner.node.shape, axis);
    const between = (from: number, to: number): Box => ({
      start: rest.start.with(axis, from),
      shape: rest.shape.with(axis, to - from),
    });
    for (const box of [between(0, start), between(stop, at(node.shape, axis))])
      parts.push({ node: view(node, boxTransform(box)), start: box.start });
    rest = between(start, stop);
  }
  return assembleParts(node.dtype, node.shape, parts);
}

/** For each part, its cells that some ranges of the whole show, and where those start among the cells of the ranges. */
function partsUnder(
  { inputs, parameters }: ConcatenateNode,
  ranges: readonly StridedRange[],
): ({ start: number[]; ranges: StridedRange[] } | undefined)[] {
  return inputs.map(({ shape }, part) => {
    const partStart = at(parameters.starts, part);
    const start = ranges.map((cells, axis) => cellsBefore(cells, at(partStart, axis)));
    const shown = ranges.map((cells, axis) => ({
      start: cells.start + at(start, axis) * cells.step - at(partStart, axis),
      length: cellsBefore(cells, at(partStart, axis) + at(shape, axis)) - at(start, axis),
      step: cells.step,
    }));
    return shown.some(({ length }) => length === 0) ? undefined : { start, ranges: shown };
  });
}

/** A view takes what it shows of each part, and drops the parts that it does not show. */
const views: ViewRule<ConcatenateNode> = {
  rangesOfInputs: (node, ranges) => partsUnder(node, ranges).map((part) => part?.ranges),
  rebuild(node, ranges, inputs) {
    if (inputs.length === 1) return at(inputs, 0);
    const starts = partsUnder(node, ranges).flatMap((part) => (part ? [part.start] : []));
    return { ...node, shape: shapeOfRanges(ranges), inputs, parameters: { starts } };
  },
};

/** The grid of the result's blocks. It follows the regions of the largest parts, since those read best. */
function chooseGrid({ shape, inputs, parameters }: ConcatenateNode, context: PlanContext): Grid {
  const naturalGrids = new Map<number, Grid>();
  const naturalGridOf = (part: number): Grid =>
    getOrInsert(naturalGrids, part, () => dryPlan(context, at(inputs, part)).regions);
  const cellsOf = (part: number): number => product(at(inputs, part).shape);
  const largestFirst = range(inputs.length).sort((first, second) => cellsOf(second) - cellsOf(first));
  const usualShape = longestParts(naturalGridOf(at(largestFirst, 0)));
  const mostCells = Math.max(routineBlockCells, leastShare(product(shape)));
  const fits = (grid: Grid): boolean => product(partShape(grid, shape)) <= mostCells;
  const regular = grow(regularGrid(usualShape), shape, range(shape.length).reverse(), fits);

  return shape.map((length, axis) => {
    const startOf = (part: number): number => at(at(parameters.starts, part), axis);
    const boundaries = [0];
    for (const part of largestFirst.toSorted((first, second) => startOf(first) - startOf(second))) {
      if (startOf(part) < at(boundaries, boundaries.length - 1)) continue;
      const partLength = at(at(inputs, part).shape, axis);
      const own =
        partLength <= at(usualShape, axis) ? [0, partLength] : boundariesOf(at(naturalGridOf(part), axis));
      for (const position of own) boundaries.push(startOf(part) + position);
    }
    return regroup(axisOfBoundaries([...new Set([...boundaries, length])]), regularSize(at(regular, axis)));
  });
}

/** One input as the planner sees it. */
interface PlannedPart {
  readonly input: Node;
  readonly index: number;
  /** Its box in the result. */
  readonly box: Box;
  /** The blocks that it touches, as a box of their indices. */
  readonly touched: Box;
}

/** Makes the task for one block, from the parts that have cells in it. */
type BlockPlanner = (block: Box, parts: readonly PlannedPart[]) => Input;

async function assembleBlock(
  task: StageTask,
  details: Concatenation & { itemSize: number },
  box: Box,
): Promise<TaskResult[]> {
  const block = task.blocks.allocate(cellsIn(box) * details.itemSize);
  for (const [read, { pipeline }] of task.reads.entries())
    await task.evaluate(read, [denseLayout(block.id, boxFrom(at(details.starts, pipeline), box))]);
  return [resultOf(block)];
}

function* assembleOnWorkers(
  node: ConcatenateNode,
  grid: Grid,
  parts: readonly PlannedPart[],
  context: PlanContext,
): Steps<BlockPlanner> {
  const pipelines: PipelinePlan[] = [];
  for (const { input, box } of parts) {
    pipelines.push(planOperands(context, [input], gridOfBox(grid, box)));
    yield;
  }
  const details = { ...node.parameters, itemSize: itemSize(node.dtype) };
  const stage = routineStage(context, concatenateRoutine, assembleBlock, {
    name: "concat",
    pipelines,
    details,
  });
  return (block, inside) =>
    stage.addTask({
      argument: block,
      reads: inside.map(({ index, box }) => ({
        pipeline: index,
        box: boxFrom(box.start, intersect(box, block)),
      })),
      memory: { scratch: 0, output: bytesIn(block, node) },
    });
}

/** Parts that are all in memory are uploaded straight into their places, and so need no pipeline or task each. */
function assembleFromMemory(
  node: ConcatenateNode,
  parts: readonly PlannedPart[],
  context: PlanContext,
): BlockPlanner {
  const layouts = parts.map(({ input, box }) => layoutInMemory(input, box.start));
  const stage = { operation: uploadOperation("concat"), pipelines: [], taskCount: 0 };
  context.addStage(stage);
  return (block, inside) => {
    stage.taskCount++;
    return addUpload(stage.operation, {
      box: block,
      itemSize: itemSize(node.dtype),
      parts: inside.map(({ index, box }) => ({ box: intersect(box, block), cells: at(layouts, index) })),
    });
  };
}

/**
 * A function that finds the parts with cells in a block. Looking through every part for every block would take
 * quadratic time, so the parts are indexed along the axis on which they differ most.
 */
function partFinder(
  parts: readonly PlannedPart[],
  rank: number,
): (block: Box, index: readonly number[]) => PlannedPart[] {
  const distinctStarts = (axis: number): number =>
    new Set(parts.map(({ touched }) => touched.start[axis])).size;
  const axis = maxBy(range(rank), distinctStarts) ?? 0;
  const rows = new Map<number, PlannedPart[]>();
  for (const part of parts) {
    for (let row = at(part.touched.start, axis); row < stopOf(part.touched, axis); row++)
      getOrInsert(rows, row, () => []).push(part);
  }
  return (block, index) => lookUp(rows, at(index, axis)).filter(({ box }) => hasCells(intersect(box, block)));
}

function* plan(node: ConcatenateNode, context: PlanContext): Planning<BlockArray[]> {
  const grid = chooseGrid(node, context);
  const parts = node.inputs.map((input, index): PlannedPart => {
    const box = { start: at(node.parameters.starts, index), shape: input.shape };
    return { input, index, box, touched: partsTouching(grid, box) };
  });
  const planBlock = node.inputs.every(isInMemory)
    ? assembleFromMemory(node, parts, context)
    : yield* assembleOnWorkers(node, grid, parts, context);
  const partsInBlock = partFinder(parts, grid.length);
  return [new BlockArray(grid, (block, index) => planBlock(block, partsInBlock(block, index)))];
}

export const concatenateRoutine: Routine<Concatenation> = {
  name: "concatenate",
  views,
  plan,
  tasks: [assembleBlock],
  onlyMovesCells: true,
};
