// Reshaping. Splitting an axis is a view, so the routine only ever merges neighbouring axes: [4, 6] becomes [3, 8] by a
// merge to [24] and a split. Its input is cut into blocks that are each contiguous in the result, so no cell moves.
import { denseStrides, ravelIndex, type Shape, unravelIndex, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { axisOfBoundaries, boxAt, boxesOf, type Grid, partCounts } from "../../core/grid.js";
import { at, largest, pick, product, range, sameItems, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import type { TaskResult } from "../../graph/task.js";
import { emptyNode } from "../expr/constants.js";
import { hasCells, type Node, type RoutineNode } from "../expr/nodes.js";
import { rangeBetween, stopOfRange, wholeRange } from "../expr/strided-ranges.js";
import { longAxes, makeTransform, noAxis } from "../expr/transform.js";
import { broadcast, pickAxes, view } from "../expr/views.js";
import { BlockArray, checkTaskCount } from "../plan/block-array.js";
import type { PlanContext } from "../plan/context.js";
import { fitRegions } from "../plan/regions.js";
import { partsAlong, partShape } from "../plan/regular-grids.js";
import { bytesIn } from "../plan/stage.js";
import type { ViewRule } from "../rewrite/view-rule.js";
import { resultOf, type StageTask } from "../run/stage-task.js";
import { planOperands, type Routine, routineNode, routineStage } from "./routine.js";

/** For each axis of the result, how many neighbouring axes of the input it merges. */
interface Merge {
  readonly counts: readonly number[];
}

type ReshapeNode = RoutineNode<Merge>;

/** The size of a block. It has more cells than other routines' blocks if the cells are narrow. */
const blockBytes = 4 * MiB;

/**
 * The shortest groups of axes, from two shapes of equal size, that have equal sizes. Axes of length 1 are left out.
 * For [4, 6, 5] and [3, 8, 5], axes 0 and 1 pair with axes 0 and 1, and axis 2 pairs with axis 2.
 */
export function pairAxes(first: Shape, second: Shape): [number[], number[]][] {
  const firstRest = longAxes(first);
  const secondRest = longAxes(second);
  const pairs: [number[], number[]][] = [];
  while (firstRest.length > 0) {
    const from = firstRest.splice(0, 1);
    const to = secondRest.splice(0, 1);
    const excess = (): number => product(pick(first, from)) - product(pick(second, to));
    while (excess() !== 0) {
      if (excess() < 0) from.push(at(firstRest.splice(0, 1), 0));
      else to.push(at(secondRest.splice(0, 1), 0));
    }
    pairs.push([from, to]);
  }
  return pairs;
}

/** The axes of the input that each axis of the result merges. */
function mergedAxes(counts: readonly number[]): number[][] {
  return counts.map((count, axis) => {
    const first = sum(counts.slice(0, axis));
    return range(count).map((place) => first + place);
  });
}

/** Merges neighbouring axes. That needs no routine for a view whose cells step evenly through its base. */
function mergeAxes(node: Node, counts: readonly number[]): Node {
  if (counts.every((count) => count === 1)) return node;
  const groups = mergedAxes(counts);
  const shape = groups.map((group) => product(pick(node.shape, group)));
  if (node.kind === "view") {
    const { origin, axes, steps } = node.transform;
    const continuesPrevious = (axis: number): boolean =>
      axes[axis] === axes[axis - 1] && steps[axis - 1] === at(steps, axis) * at(node.shape, axis);
    if (groups.every((group) => group.slice(1).every(continuesPrevious))) {
      const fastest = groups.map((group) => largest(group));
      return view(node.inputs[0], makeTransform(shape, origin, pick(axes, fastest), pick(steps, fastest)));
    }
  }
  return routineNode(reshapeRoutine, { shape, dtype: node.dtype }, [node], { counts });
}

/** The same cells in row-major order, in another shape of the same size. */
export function reshapeNode(node: Node, shape: Shape): Node {
  if (sameItems(node.shape, shape)) return node;
  if (!hasCells(node)) return emptyNode(node.dtype, shape);
  const pairs = pairAxes(node.shape, shape);
  const groups = pairs.map(([from]) => from);
  const counts = groups.map(({ length }) => length);
  const merged = mergeAxes(pickAxes(node, groups.flat()), counts);

  const axes = shape.map(() => noAxis);
  const steps = shape.map(() => 0);
  for (const [mergedAxis, [, to]] of pairs.entries()) {
    for (const [place, stride] of denseStrides(pick(shape, to)).entries()) {
      axes[at(to, place)] = mergedAxis;
      steps[at(to, place)] = stride;
    }
  }
  return view(merged, makeTransform(shape, wholeBox(merged.shape).start, axes, steps));
}

export const ravelNode = (node: Node): Node => reshapeNode(node, [product(node.shape)]);

/** Each cell `count` times in a row along an axis, or with `isWhole` the whole axis that many times. */
export function repeatNode(node: Node, axis: number, count: number, isWhole = false): Node {
  const newAxis = isWhole ? axis : axis + 1;
  const spaced = pickAxes(node, range(node.shape.length).toSpliced(newAxis, 0, noAxis));
  const repeated = broadcast(spaced, spaced.shape.with(newAxis, count));
  return reshapeNode(repeated, node.shape.with(axis, at(node.shape, axis) * count));
}

/** For each axis of the result, the lengths of the axes that it merges, apart from the first. They make one row. */
const rowShapesOf = ({ inputs, parameters }: ReshapeNode): Shape[] =>
  mergedAxes(parameters.counts).map((axes) => pick(at(inputs, 0).shape, axes.slice(1)));

/** A view passes as whole rows, which are a slice of the first of each group of merged axes. */
const views: ViewRule<ReshapeNode> = {
  widen: (node, wanted) =>
    rowShapesOf(node).map((rowShape, axis) => {
      const row = product(rowShape);
      const cells = at(wanted, axis);
      if (row === 1) return cells;
      return rangeBetween(Math.floor(cells.start / row) * row, Math.ceil(stopOfRange(cells) / row) * row);
    }),
  rangesOfInputs: (node, ranges) => [
    rowShapesOf(node).flatMap((rowShape, axis) => {
      const row = product(rowShape);
      const { start, length, step } = at(ranges, axis);
      return [{ start: start / row, length: length / row, step }, ...rowShape.map(wholeRange)];
    }),
  ],
};

async function evaluateBlock(task: StageTask): Promise<TaskResult[]> {
  return [resultOf(...(await task.load(0)))];
}

function plan({ inputs, parameters, dtype }: ReshapeNode, context: PlanContext): BlockArray[] {
  const { shape } = at(inputs, 0);
  const groups = mergedAxes(parameters.counts);
  // A block is contiguous in a merged axis if every axis after its first that is longer than 1 is whole.
  const mustBeWhole = (grid: Grid): number[] =>
    groups.flatMap((axes) =>
      axes.filter((_, place) => product(pick(partShape(grid, shape), axes.slice(0, place))) > 1),
    );
  const isContiguous = (grid: Grid): boolean =>
    mustBeWhole(grid).every((axis) => partsAlong(at(grid, axis), at(shape, axis)) === 1);
  const pipeline = planOperands(context, inputs, (work) =>
    fitRegions(work, blockBytes / itemSize(dtype), mustBeWhole(work.pieces), isContiguous),
  );
  const request = { name: "reshape", pipelines: [pipeline], details: undefined };
  const stage = routineStage(context, reshapeRoutine, evaluateBlock, request);

  const { regions } = pipeline;
  const counts = partCounts(regions);
  const grid = groups.map((axes) => {
    checkTaskCount(product(pick(counts, axes)));
    const lengths = pick(shape, axes);
    const starts = Array.from(boxesOf(pick(regions, axes)), ({ start }) => ravelIndex(start, lengths));
    return axisOfBoundaries([...starts, product(lengths)]);
  });
  const blocks = new BlockArray(grid, (_block, index) => {
    const regionIndex = groups.flatMap((axes, axis) => unravelIndex(at(index, axis), pick(counts, axes)));
    const box = boxAt(regions, regionIndex);
    return stage.addTask({
      argument: undefined,
      reads: [{ pipeline: 0, box }],
      memory: { scratch: 0, output: bytesIn(box, { dtype }) },
    });
  });
  return [blocks];
}

export const reshapeRoutine: Routine<Merge> = {
  name: "reshape",
  views,
  plan,
  tasks: [evaluateBlock],
  onlyMovesCells: true,
};
