// Takes cells of an array by their positions. It stands behind indexing by arrays, take and diagonals.
//
// Each axis of the array is either looked up, by an input that holds positions along it, or followed by an axis of the
// result. For `x[rows, :]`, axis 0 is looked up and axis 1 is followed by the result's last axis.
//
// The node's inputs are the array, and then the positions for each axis that is looked up. Those have the node's shape,
// but for length 1 on the axes along which they do not vary. gather-plan.ts plans the tasks.
import { isDeepStrictEqual } from "node:util";

import { denseStrides, type Shape } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { at, omit, pick, product, range } from "../../core/lists.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { reinterpret } from "../expr/casts.js";
import { emptyNode, positions } from "../expr/constants.js";
import { baseOf, hasCells, materialize, type Node, plannedNode, type RoutineNode } from "../expr/nodes.js";
import { operandsOf } from "../expr/operands.js";
import { ops } from "../expr/ops.js";
import { wholeRange } from "../expr/strided-ranges.js";
import { makeTransform, noAxis, type Transform } from "../expr/transform.js";
import { broadcast, pickAxes, sliceAxis, transformOfNode, view } from "../expr/views.js";
import type { BlockArray } from "../plan/block-array.js";
import type { PlanContext, Planning } from "../plan/context.js";
import type { ViewRule } from "../rewrite/view-rule.js";
import { gatherBlock, GatherPlan, lookedUpAxes } from "./gather-plan.js";
import { lookUpRows } from "./gather-rows.js";
import { boundPositions } from "./index-pass.js";
import { ravelNode, reshapeNode } from "./reshape.js";
import { type Routine, routineBlockCells, routineNode } from "./routine.js";
import { searchKeys } from "./search.js";
import { argsortKeys, sortByKeys } from "./sort.js";

interface Gathering {
  /** For each axis of the array, the axis of the result that follows it, or `noAxis` if it is looked up. */
  readonly follows: readonly number[];
  /** Whether the positions have been arranged so that the blocks together read the array about once. */
  readonly isOrdered: boolean;
}

export type GatherNode = RoutineNode<Gathering>;

/** How many times over the array may be read before another way is taken. Sorting a key for each cell is the slowest. */
const mostPasses = { usual: 2, beforeSortingCells: 16 };

/** Rows are gathered in two steps if they have this many cells, unless the second step would read too many runs. */
const twoSteps = { leastRowCells: 2, mostRuns: 2 ** 18 };

/** In a direct look-up every block takes all of the array's, which may make this many edges of the graph. */
const mostLookUpEdges = 2 ** 20;

/** The view that a gather is, if its positions are evenly spaced, and so are a view of `positions`. */
function asView(shape: Shape, follows: readonly number[], lookups: readonly Node[]): Transform | undefined {
  const origin = follows.map(() => 0);
  const axes = shape.map((_, axis) => follows.indexOf(axis));
  const steps = shape.map(() => 1);
  for (const [place, arrayAxis] of lookedUpAxes(follows).entries()) {
    const lookup = at(lookups, place);
    if (baseOf(lookup).kind !== "positions") return undefined;
    const spacing = transformOfNode(lookup);
    origin[arrayAxis] = at(spacing.origin, 0);
    for (const [axis, step] of spacing.steps.entries()) {
      if (step === 0) continue;
      // An axis of a view steps along just one axis of its base, which a diagonal does not.
      if (axes[axis] !== noAxis) return undefined;
      axes[axis] = arrayAxis;
      steps[axis] = step;
    }
  }
  return makeTransform(shape, origin, axes, steps);
}

/** A gather node. Each of `lookups` need only broadcast to `shape`, and its positions must be in bounds. */
export function gather(
  array: Node,
  shape: Shape,
  follows: readonly number[],
  lookups: readonly Node[],
  isOrdered = false,
): Node {
  if (!hasCells({ shape })) return emptyNode(array.dtype, shape);
  const varies = (axis: number): boolean =>
    lookups.some((lookup) => (lookup.shape.at(axis - shape.length) ?? 1) !== 1);
  const lookupShape = shape.map((length, axis) => (varies(axis) ? length : 1));
  const inputs = [array, ...lookups.map((lookup) => broadcast(lookup, lookupShape))];
  const transform = asView(shape, follows, inputs.slice(1));
  if (transform) return view(array, transform);
  return routineNode(gatherRoutine, { shape, dtype: array.dtype }, inputs, { follows, isOrdered });
}

/** NumPy's `take`: the array with one axis replaced by the axes of `places`, which holds positions along that axis. */
export function takeNode(array: Node, axis: number, places: Node, isOrdered = false): Node {
  const rank = array.shape.length;
  const added = places.shape.length;
  const follows = range(rank)
    .map((own) => (own < axis ? own : own + added - 1))
    .with(axis, noAxis);
  const laterAxes = range(rank - axis - 1).map(() => noAxis);
  const lookup = pickAxes(places, [...range(added), ...laterAxes]);
  return gather(array, array.shape.toSpliced(axis, 1, ...places.shape), follows, [lookup], isOrdered);
}

/** NumPy's `take_along_axis`: `places` has the result's shape, and so positions of its own for each lane. */
export function takeAlongNode(array: Node, axis: number, places: Node): Node {
  const shape = array.shape.with(axis, at(places.shape, axis));
  return gather(array, shape, range(shape.length).with(axis, noAxis), [places]);
}

/** The positions on each axis of a shape that row-major positions stand for. */
export function unravelPositions(flat: Node, shape: Shape): Node[] {
  return denseStrides(shape).map((stride, axis) => {
    const steps = stride > 1 ? ops.floorDivide(flat, stride) : flat;
    return axis === 0 ? steps : ops.remainder(steps, at(shape, axis));
  });
}

/** The row-major positions that positions on each axis of a shape stand for. */
export function ravelPositions(places: readonly Node[], shape: Shape): Node {
  return places.reduce((flat, place, axis) => ops.add(ops.multiply(flat, at(shape, axis)), place));
}

/** A view passes to the axes of the array that are followed, and to those of the positions that vary. */
const views: ViewRule<GatherNode> = {
  rangesOfInputs({ inputs, parameters }, ranges) {
    const ofArray = at(inputs, 0).shape.map(
      (length, axis) => ranges[at(parameters.follows, axis)] ?? wholeRange(length),
    );
    const ofLookups = at(inputs, 1).shape.map((length, axis) =>
      length > 1 ? at(ranges, axis) : wholeRange(length),
    );
    return inputs.map((_, input) => (input === 0 ? ofArray : ofLookups));
  },
};

/** An equal expression that sorts the positions, gathers in their order, and sorts the cells back. */
function gatherBySorting({ shape, parameters, inputs }: GatherNode): Node {
  const array = at(inputs, 0);
  const lookups = inputs.slice(1);
  const places = parameters.follows.map((axis) =>
    axis === noAxis ? broadcast(lookups.shift() as Node, shape) : positions(shape, [axis]),
  );
  const keys = reinterpret(ravelNode(ravelPositions(places, array.shape)), "uint64");
  const inOrder = gather(
    ravelNode(array),
    keys.shape,
    [noAxis],
    [reinterpret(sortByKeys(keys), "int64")],
    true,
  );
  return reshapeNode(sortByKeys(reinterpret(argsortKeys(keys), "uint64"), inOrder), shape);
}

/**
 * An equal expression for a gather of whole rows, which sorts a key for each row. A first gather reads the array from
 * end to end, and makes segments of the rows that lie close in it. A segment has its rows in the order of the result,
 * so each block of a second gather needs just one short run of each segment.
 */
function gatherRowsInTwoSteps(
  { shape, parameters: { follows }, inputs }: GatherNode,
  rowsPerSegment: number,
): Node {
  const axis = follows.indexOf(noAxis);
  const places = reinterpret(ravelNode(at(inputs, 1)), "uint64");
  const splitterCount = Math.ceil(product(places.shape) / rowsPerSegment);
  const splitters = sliceAxis(sortByKeys(places), 0, 0, splitterCount, rowsPerSegment);
  const segments = reinterpret(searchKeys(splitters, places, "right"), "uint64");
  const bySegment = takeNode(at(inputs, 0), axis, sortByKeys(segments, reinterpret(places, "int64")), true);
  const rows = takeNode(bySegment, axis, argsortKeys(reinterpret(argsortKeys(segments), "uint64")), true);

  const placeAxes = omit(range(shape.length), follows);
  const resultAxes = follows.toSpliced(axis, 1, ...placeAxes);
  return pickAxes(
    reshapeNode(rows, pick(shape, resultAxes)),
    shape.map((_, own) => resultAxes.indexOf(own)),
  );
}

/** Whether there is room to hold an array whole, where every worker can reach it. */
const fitsMemory = ({ shape, dtype }: Node, { scheduler, usableBytes }: LoweringContext): boolean =>
  scheduler !== "remote" && product(shape) * itemSize(dtype) <= usableBytes / 2;

const kindsAtHand = new Set<Node["kind"]>(["constant", "positions", "memory", "persisted"]);

/**
 * Chooses among four ways. Each block can read the lanes along the looked-up axes whole. Or an index pass finds the
 * parts of the array that each block needs. If the positions are so scattered that every block would need most parts,
 * and the lanes are too long, the array is held whole and its rows are looked up directly. If it does not fit, the
 * positions are sorted first: those of the rows if it can, or else of the cells.
 */
function* plan(node: GatherNode, context: PlanContext): Planning<BlockArray[]> {
  const { follows, isOrdered } = node.parameters;
  const array = at(node.inputs, 0);
  const lookupShape = at(node.inputs, 1).shape;
  const laneCells = product(pick(array.shape, lookedUpAxes(follows)));
  const lanesFit = laneCells <= routineBlockCells;
  const isSmall = product(array.shape) <= routineBlockCells;
  const takesMostCells = product(omit(lookupShape, follows)) >= laneCells;
  const isAtHand = operandsOf([array]).every((operand) => kindsAtHand.has(baseOf(operand).kind));
  const variesByLane = follows.some((axis) => (lookupShape[axis] ?? 1) > 1);

  const lanesAreBest =
    (isSmall && (takesMostCells || isAtHand)) || (lanesFit && takesMostCells && variesByLane);
  const overWholeLanes = (): BlockArray[] => [new GatherPlan(node, context, true).overWholeLanes(isSmall)];
  if (lanesAreBest) return overWholeLanes();

  const byParts = new GatherPlan(node, context, false);
  const { rowsPerBlock, blockCount } = byParts;
  const suitsTwoSteps =
    node.inputs.length === 2 &&
    !variesByLane &&
    product(array.shape) >= twoSteps.leastRowCells * laneCells &&
    (blockCount * product(lookupShape)) / rowsPerBlock <= twoSteps.mostRuns;
  const suitsLookUp =
    !variesByLane && fitsMemory(array, context.run) && blockCount * byParts.partsPerLane <= mostLookUpEdges;
  const passes = lanesFit || suitsLookUp || suitsTwoSteps ? mostPasses.usual : mostPasses.beforeSortingCells;
  const blocks = yield* byParts.afterIndexPass(isOrdered ? Infinity : passes);
  if (blocks) return [blocks];
  if (lanesFit) return overWholeLanes();
  if (suitsLookUp) return [yield* byParts.byDirectLookUp()];
  const sorted = yield* context.planNode(
    suitsTwoSteps ? gatherRowsInTwoSteps(node, rowsPerBlock) : gatherBySorting(node),
  );
  // The memory limit has had a say in the way, so the grid must be the same for each, or later sums would round otherwise.
  if (isDeepStrictEqual(sorted.grid, byParts.grid)) return [sorted];
  const asSorted = plannedNode(node.dtype, { grid: sorted.grid, blocks: yield* sorted.allBlocks() });
  return [yield* context.planNode(materialize(asSorted, byParts.grid))];
}

export const gatherRoutine: Routine<Gathering> = {
  name: "gather",
  views,
  plan,
  tasks: [boundPositions, gatherBlock, lookUpRows],
  placesLookedUp: ({ inputs }) => product(at(inputs, 1).shape),
};
