// How views pass through each kind of node. A routine brings its own rule.
import { type Box, boxFrom } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { wholePartsAround } from "../../core/grid.js";
import { at, product, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import { operandBoxFor } from "../expr/block-mapping.js";
import { emptyNode } from "../expr/constants.js";
import {
  baseOf,
  hasCells,
  type MapBlocksNode,
  type MapNode,
  type Node,
  type ReduceNode,
  type RoutineOutputNode,
} from "../expr/nodes.js";
import {
  boundingRanges,
  rangesOfView,
  stopOfRange,
  type StridedRange,
  viewOfRanges,
} from "../expr/strided-ranges.js";
import { boxTransform, type Transform } from "../expr/transform.js";
import { transformOfNode, view } from "../expr/views.js";
import { barrier, shapeOfRanges, type ViewRule, withWholeAxes, withWholeRest } from "./view-rule.js";

/** Each view that passes through a map by itself puts another copy of the map in the program. These are the limits. */
const mostCopies = { overlapping: 16, disjoint: 64 };

/** A value that views would evaluate more often than this for each cell is computed once, into blocks. */
export const mostEvaluationsPerCell = 4;
/** A map of up to this size is computed once, if broadcasting would evaluate at least `manyEvaluations` cells of it. */
const smallMapBytes = 8 * MiB;
const manyEvaluations = 2 ** 20;

/** Whether a map is better computed once into blocks than fused into each of the views that are wanted of it. */
function isWorthMaterializing(node: MapNode, wanted: readonly Transform[]): boolean {
  const repeatsCells = ({ shape, steps }: Transform): boolean =>
    steps.some((step, axis) => step === 0 && shape[axis] !== 1);
  if (wanted.length === 1 && !wanted.some(repeatsCells)) return false;
  if (wanted.length > mostCopies.disjoint) return true;

  const cells = product(shapeOfRanges(boundingRanges(wanted)));
  const evaluations = sum(wanted.map(({ shape }) => product(shape)));
  if (wanted.length > mostCopies.overlapping && evaluations > cells) return true;
  if (evaluations <= mostEvaluationsPerCell * cells) return false;
  // The machine computes a single value only once for each vector of cells, so that is not worth a stage.
  const isSmall = cells > 1 && cells * itemSize(node.dtype) <= smallMapBytes;
  return wanted.length > mostEvaluationsPerCell || (isSmall && evaluations >= manyEvaluations);
}

const materializedMapRule: ViewRule<MapNode> = {
  rangesOfInputs: (node, ranges) => node.inputs.map(() => ranges),
};

const reduceRule: ViewRule<ReduceNode> = {
  rangesOfInputs: ({ inputs, axes }, ranges) => inputs.map((input) => withWholeAxes(input, axes, ranges)),
};

/** The box of the whole mapping's result that some ranges of a mapBlocks node are. */
const resultBoxOf = ({ origin }: MapBlocksNode, ranges: readonly StridedRange[]): Box => ({
  start: ranges.map(({ start }, axis) => at(origin, axis) + start),
  shape: ranges.map((cells) => stopOfRange(cells) - cells.start),
});

/** A user's function gets whole blocks, so a view only spares it the blocks that the view does not touch. */
const mapBlocksRule: ViewRule<MapBlocksNode> = {
  widen(node, wanted) {
    const blocks = wholePartsAround(node.mapping.resultGrid, resultBoxOf(node, wanted));
    return rangesOfView(boxTransform(boxFrom(node.origin, blocks)));
  },
  rangesOfInputs: (node, ranges) =>
    node.inputs.map((_, operand) => {
      const needed = operandBoxFor(node.mapping, operand, resultBoxOf(node, ranges));
      const held = operandBoxFor(node.mapping, operand, { start: node.origin, shape: node.shape });
      return hasCells(needed) ? rangesOfView(boxTransform(boxFrom(held.start, needed))) : undefined;
    }),
  rebuild(node, ranges, inputsWithCells) {
    const result = resultBoxOf(node, ranges);
    const remaining = [...inputsWithCells];
    const inputs = node.inputs.map(({ dtype }, operand) => {
      const needed = operandBoxFor(node.mapping, operand, result);
      return hasCells(needed) ? (remaining.shift() as Node) : emptyNode(dtype, needed.shape);
    });
    return { ...node, shape: result.shape, origin: result.start, inputs };
  },
};

/** A further output passes its ranges on the batch axes to its routine node, which so learns what all outputs need. */
const routineOutputRule: ViewRule<RoutineOutputNode> = {
  widen: (node, wanted) => withWholeRest(wanted.slice(0, node.batchRank), node),
  rangesOfInputs: ({ inputs, batchRank }, ranges) => [withWholeRest(ranges.slice(0, batchRank), inputs[0])],
  rebuild(node, _ranges, inputs) {
    // If other outputs want more of the batch, the input is a view of the routine node, and this output is the same
    // view.
    const { batchRank } = node;
    const call = baseOf(at(inputs, 0));
    const shape = [...call.shape.slice(0, batchRank), ...node.shape.slice(batchRank)];
    const output: Node = { ...node, shape, inputs: [call] };
    const batch = rangesOfView(transformOfNode(at(inputs, 0))).slice(0, batchRank);
    return view(output, viewOfRanges(withWholeRest(batch, output)));
  },
};

/** The rule by which a node is computed once for all the wanted views. Undefined if each view passes by itself. */
export function ruleFor(node: Node, wanted: readonly Transform[]): ViewRule | undefined {
  switch (node.kind) {
    case "constant":
    case "positions":
    case "source":
    case "memory":
    case "delayed":
    case "persisted":
    case "planned":
    case "view":
      return undefined;
    case "map":
      return isWorthMaterializing(node, wanted) ? materializedMapRule : undefined;
    case "reduce":
      return reduceRule;
    case "mapBlocks":
      return mapBlocksRule;
    case "routine":
      return node.routine.views;
    case "routineOutput":
      return routineOutputRule;
    case "deferred":
    case "materialized":
    case "write":
      return barrier;
  }
}
