// Arrays side by side in a larger one. It stands behind concat, pad, roll and `with`. A task makes one block of the
// result, by evaluating each part that has cells there straight into its place.
import { type Box, boxFrom, cellsIn, contains, intersect, type Shape, stopOf } from "../../core/boxes.js";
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
import { at, getOrInsert, lookUp, maxBy, product, range, sameItems } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import type { Input, TaskResult } from "../../graph/task.js";
import { emptyNode } from "../expr/constants.js";
import { hasCells, type Node, type PlacedNode, type RoutineNode } from "../expr/nodes.js";
import { mostReads, operandsOf, readKeysOf } from "../expr/operands.js";
import { cellsBefore, type StridedRange } from "../expr/strided-ranges.js";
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

/** Where each input starts. Together the inputs fill the result. Where they overlap, the later one shows. */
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
  const isAtOrigin = start.every((position) => position === 0);
  return node.inputs.map((input, index) => {
    const own = at(node.parameters.starts, index);
    return { node: input, start: isAtOrigin ? own : own.map((position, axis) => position + at(start, axis)) };
  });
}

/** An array made of parts, which must fill its shape. A part covers those before it. */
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

/** `node` with one box covered by `inner`. A chain of these is one concatenation, and so costs one pass. */
export function replaceBox(node: Node, inner: PlacedNode): Node {
  if (sameItems(inner.node.shape, node.shape)) return inner.node;
  return assembleParts(node.dtype, node.shape, [{ node, start: node.shape.map(() => 0) }, inner]);
}

/** For each part, its cells that some ranges of the whole show, and where those start among the cells of the ranges. */
function partsUnder(
  { inputs, parameters }: ConcatenateNode,
  ranges: readonly StridedRange[],
): ({ start: number[]; ranges: StridedRange[] } | undefined)[] {
  const parts = inputs.map(({ shape }, part) => {
    const partStart = at(parameters.starts, part);
    const start = ranges.map((cells, axis) => cellsBefore(cells, at(partStart, axis)));
    const shown = ranges.map((cells, axis) => ({
      start: cells.start + at(start, axis) * cells.step - at(partStart, axis),
      length: cellsBefore(cells, at(partStart, axis) + at(shape, axis)) - at(start, axis),
      step: cells.step,
    }));
    return shown.some(({ length }) => length === 0) ? undefined : { start, ranges: shown };
  });
  const lastCover = parts.findLastIndex(
    (part) => part && sameItems(shapeOfRanges(part.ranges), shapeOfRanges(ranges)),
  );
  return parts.map((part, index) => (index < lastCover ? undefined : part));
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

/** Parts that are stacked on the last axis have blocks this many times as large, so that a block takes several. */
const interleavedFactor = 4;

/** The grid of the result's blocks. It follows the regions of the largest parts, since those read best. */
function chooseGrid({ shape, inputs, parameters }: ConcatenateNode, context: PlanContext): Grid {
  const naturalGrids = new Map<number, Grid>();
  const naturalGridOf = (part: number): Grid =>
    getOrInsert(naturalGrids, part, () => dryPlan(context, at(inputs, part)).regions);
  const cellsOf = (part: number): number => product(at(inputs, part).shape);
  const largestFirst = range(inputs.length).sort((first, second) => cellsOf(second) - cellsOf(first));
  const usualShape = longestParts(naturalGridOf(at(largestFirst, 0)));
  const isInterleaved = usualShape.at(-1) === 1 && shape.at(-1) !== 1;
  const mostCells = Math.max(
    routineBlockCells * (isInterleaved ? interleavedFactor : 1),
    leastShare(product(shape)),
  );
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

/** The most parts that one pipeline evaluates together. */
const mostPartsTogether = 64;

/** Whether a part lies further along one axis than some others, and otherwise in the same place of the same blocks. */
function isNextInLine(line: readonly PlannedPart[], { box, touched }: PlannedPart): boolean {
  const first = at(line, 0);
  const last = at(line, line.length - 1);
  const [axis, otherAxis] = range(box.start.length).filter(
    (own) => box.start[own] !== first.box.start[own] || box.start[own] !== last.box.start[own],
  );
  return (
    axis !== undefined &&
    otherAxis === undefined &&
    at(box.start, axis) >= stopOf(last.box, axis) &&
    touched.shape[axis] === 1 &&
    sameItems(box.shape, first.box.shape) &&
    sameItems([...touched.start, ...touched.shape], [...first.touched.start, ...first.touched.shape])
  );
}

/**
 * The parts in groups that one pipeline each evaluates. Neighbours go together if they share a read, as those of
 * `stack([x, x.mul(2)], { axis: -1 })` do.
 */
function* groupParts(parts: readonly PlannedPart[]): Steps<PlannedPart[][]> {
  const ids = new Map<Node, number>();
  const idOf = (leaf: Node): number => getOrInsert(ids, leaf, () => ids.size);
  const groups: PlannedPart[][] = [];
  let reads = new Set<string>();
  for (const part of parts) {
    const own = readKeysOf(operandsOf([part.input]), idOf);
    const joint = new Set([...reads, ...own]);
    const group = groups.at(-1);
    const sharesRead = joint.size < reads.size + own.size && joint.size <= mostReads;
    const joins = group && sharesRead && group.length < mostPartsTogether && isNextInLine(group, part);
    if (joins) group.push(part);
    else groups.push([part]);
    reads = joins ? joint : own;
    yield;
  }
  return groups;
}

interface AssemblyDetails {
  /** For each pipeline, where each of its outputs starts in the result. */
  readonly starts: readonly Concatenation["starts"][];
  readonly itemSize: number;
}

async function assembleBlock(task: StageTask, details: AssemblyDetails, box: Box): Promise<TaskResult[]> {
  const block = task.blocks.allocate(cellsIn(box) * details.itemSize);
  for (const [read, { pipeline }] of task.reads.entries()) {
    const targets = at(details.starts, pipeline).map((start) => denseLayout(block.id, boxFrom(start, box)));
    await task.evaluate(read, targets);
  }
  return [resultOf(block)];
}

function* assembleOnWorkers(
  node: ConcatenateNode,
  grid: Grid,
  parts: readonly PlannedPart[],
  context: PlanContext,
): Steps<BlockPlanner> {
  const groups = yield* groupParts(parts);
  const pipelines: PipelinePlan[] = [];
  const pipelineOf = new Map<PlannedPart, number>();
  for (const group of groups) {
    for (const part of group) pipelineOf.set(part, pipelines.length);
    const inputs = group.map(({ input }) => input);
    pipelines.push(planOperands(context, inputs, gridOfBox(grid, at(group, 0).box)));
    yield;
  }
  const starts = groups.map((group) => group.map(({ box }) => box.start));
  const stage = routineStage(context, concatenateRoutine, assembleBlock, {
    name: "concat",
    pipelines,
    details: { starts, itemSize: itemSize(node.dtype) },
  });
  return (block, inside) => {
    const reads = [...new Set(inside.map((part) => lookUp(pipelineOf, part)))].map((pipeline) => {
      const { box } = at(at(groups, pipeline), 0);
      return { pipeline, box: boxFrom(box.start, intersect(box, block)) };
    });
    return stage.addTask({ argument: block, reads, memory: { scratch: 0, output: bytesIn(block, node) } });
  };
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
 * A function that finds the parts that show in a block. Looking through every part for every block would take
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
  return (block, index) => {
    const inside = lookUp(rows, at(index, axis)).filter(({ box }) => hasCells(intersect(box, block)));
    return inside.slice(
      Math.max(
        0,
        inside.findLastIndex(({ box }) => contains(box, block)),
      ),
    );
  };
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
  parts: ({ inputs, parameters }) =>
    inputs.map((node, index) => ({ node, start: at(parameters.starts, index) })),
};
