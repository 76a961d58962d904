// A stable sort along the last axis, by uint64 keys. It stands behind sorts, quantiles and sets. A lane that fits a
// block is sorted in one go, and a longer one by the external sort of sorted-runs.ts.
import { cellsIn } from "../../core/boxes.js";
import { type DType, kindOfDType } from "../../core/dtypes.js";
import { boxAt, wholeAxis } from "../../core/grid.js";
import { at } from "../../core/lists.js";
import { castBits } from "../expr/casts.js";
import { positions } from "../expr/constants.js";
import { hasCells, type Node, type RoutineNode } from "../expr/nodes.js";
import { rangeBetween, stopOfRange } from "../expr/strided-ranges.js";
import { BlockArray } from "../plan/block-array.js";
import type { PlanContext, Planning } from "../plan/context.js";
import { fitRegions } from "../plan/regions.js";
import { shapeOfRanges, type ViewRule, withWholeAxes } from "../rewrite/view-rule.js";
import { planOperands, type Routine, routineBlockCells, routineNode, routineStage } from "./routine.js";
import { mergeRuns, sortKeyBytes, sortLanes } from "./sort-tasks.js";
import { ExternalSort } from "./sorted-runs.js";

/** The node's inputs are the keys, and then any values that go with them. Its cells are the last input's, in order. */
interface Sorting {
  /** The rank of the node's first cell. It is above 0 if only a slice of each sorted lane is wanted. */
  readonly firstRank: number;
}

export type SortNode = RoutineNode<Sorting>;

/** The dtype in which values go through the native sort, which carries cells of the keys' own size. */
function carriedDType(dtype: DType): DType {
  switch (kindOfDType(dtype)) {
    case "float":
      return "float64";
    case "bool":
    case "signed":
    case "unsigned":
    case "datetime":
    case "timedelta":
      return "int64";
  }
}

/** The keys in order along the last axis, or else `values` in the order of the keys. */
export function sortByKeys(keys: Node, values?: Node): Node {
  if (!hasCells(keys)) return values ?? keys;
  if (!values) return routineNode(sortRoutine, keys, [keys], { firstRank: 0 });
  const wide = castBits(values, carriedDType(values.dtype));
  return castBits(routineNode(sortRoutine, wide, [keys, wide], { firstRank: 0 }), values.dtype);
}

/** The positions along the last axis that put the keys in order. */
export const argsortKeys = (keys: Node): Node =>
  sortByKeys(keys, positions(keys.shape, [keys.shape.length - 1]));

/** All of a lane is read, but only the ranks that are wanted are put in order. */
const views: ViewRule<SortNode> = {
  widen(_node, wanted) {
    const ranks = at(wanted, wanted.length - 1);
    return wanted.with(-1, rangeBetween(ranks.start, stopOfRange(ranks)));
  },
  rangesOfInputs: ({ inputs }, ranges) =>
    inputs.map((input) => withWholeAxes(input, [ranges.length - 1], ranges)),
  rebuild(node, ranges, inputs) {
    const firstRank = node.parameters.firstRank + at(ranges, ranges.length - 1).start;
    return { ...node, shape: shapeOfRanges(ranges), inputs, parameters: { firstRank } };
  },
};

function* plan(node: SortNode, context: PlanContext): Planning<BlockArray[]> {
  const last = node.shape.length - 1;
  const length = at(at(node.inputs, 0).shape, last);
  if (length > routineBlockCells) return [yield* new ExternalSort(node, context).plan()];

  const pipeline = planOperands(context, node.inputs, (work) => fitRegions(work, routineBlockCells, [last]));
  const request = { name: "sort", pipelines: [pipeline], details: { sampleSpacing: undefined } };
  const stage = routineStage(context, sortRoutine, sortLanes, request);
  const ranks = { first: node.parameters.firstRank, count: at(node.shape, last) };
  const blocks = new BlockArray(pipeline.regions.with(last, wholeAxis(ranks.count)), (block, index) => {
    const box = boxAt(pipeline.regions, index);
    // The native sort needs room for one more lane of each input.
    const scratch = sortKeyBytes * (cellsIn(box) + length) * node.inputs.length;
    return stage.addTask({
      argument: ranks,
      reads: [{ pipeline: 0, box }],
      outputCount: 2,
      memory: { scratch, output: sortKeyBytes * cellsIn(block) },
    });
  });
  return [blocks];
}

export const sortRoutine: Routine<Sorting> = { name: "sort", views, plan, tasks: [sortLanes, mergeRuns] };
