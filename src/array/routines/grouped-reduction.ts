// A reduction for each group of cells that have the same label. It stands behind groupBy, histograms and assignment by
// positions. The machine's own reducers do the work, with a state for each group.
//
// A task holds the states of all the groups if it can. If not, it holds a range of them, and an index pass first finds
// which pieces have cells in each range. If most have cells in most ranges, partition.ts sorts the cells by range.
import {
  type Box,
  boxOnAxes,
  cellsIn,
  denseStrides,
  joinBoxes,
  ravelIndex,
  wholeBox,
} from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import {
  type AxisGrid,
  axisOfSizes,
  boxesOf,
  evenAxis,
  type Grid,
  partAt,
  partCount,
  partCounts,
  within,
} from "../../core/grid.js";
import { at, getOrInsert, inGroups, omit, pick, range, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import type { Output, TaskResult } from "../../graph/task.js";
import { baseOf, type Node, type RoutineNode } from "../expr/nodes.js";
import { labelOfReducer, reduce, type Reducer, type ReducerName } from "../expr/reductions.js";
import { noAxis } from "../expr/transform.js";
import { broadcast } from "../expr/views.js";
import { BlockArray, otherOutput, withUnitAxes } from "../plan/block-array.js";
import { collapseAxes, combiner } from "../plan/combining.js";
import type { PlanContext, Planning } from "../plan/context.js";
import { PipelinePlan, type PipelineRequest } from "../plan/pipeline-plan.js";
import type { ProgramOutput } from "../plan/program.js";
import { chooseRegions, type OutputCost, reductionCost, type StageWork } from "../plan/regions.js";
import { partShape } from "../plan/regular-grids.js";
import { type ViewRule, wholeRanges, withWholeAxes } from "../rewrite/view-rule.js";
import { emptyState, finishState, reducingStrides, type Reduction } from "../run/reductions.js";
import { resultOf, type StageTask } from "../run/stage-task.js";
import { boundPositions, indexPass } from "./index-pass.js";
import { partitionRegion, planPartition } from "./partition.js";
import { planOperands, type Routine, routineBlockCells, routineNode, routineStage } from "./routine.js";

/**
 * The node's shape is the number of groups, and then that of the plain reduction. Its inputs are the plain reduction's,
 * then each cell's label, and last those labels again with length 1 on the axes that are not reduced.
 */
interface Grouping {
  readonly reducer: Reducer;
  readonly axes: readonly number[];
}

type GroupedNode = RoutineNode<Grouping>;

/** A region along the reduced axes, and how many of its labels fall in each of the ranges of groups that have some. */
interface RegionLabels {
  readonly box: Box;
  readonly inRanges: readonly { readonly range: number; readonly count: number }[];
}

/** If the ranges of groups would read the input more often than this, it is partitioned among them first. */
const mostPasses = 2;

/** The most that a task holds in states. */
const stateBytes = 16 * MiB;
/** What a task reads for a range of groups, so that merging its states costs little beside that. */
const cellsPerRangeTask = 16 * routineBlockCells;

/** A reduction for each of `groups` labels, from 0. The labels have length 1 on the axes that are not reduced. */
export function reduceGroups(
  name: ReducerName,
  node: Node,
  axes: readonly number[],
  labels: Node,
  groups: number,
): Node {
  const { shape, dtype, inputs, reducer } = reduce(name, node, axes);
  const allInputs = [...inputs, broadcast(labels, node.shape), labels];
  return routineNode(groupedReductionRoutine, { shape: [groups, ...shape], dtype }, allInputs, {
    reducer,
    axes,
  });
}

const labelsOf = ({ inputs }: GroupedNode): Node => at(inputs, inputs.length - 1);

/** Every group is computed, and a view passes along the axes that are not reduced. */
const views: ViewRule<GroupedNode> = {
  widen: (node, wanted) => withWholeAxes(node, [0], wanted),
  rangesOfInputs: (node, ranges) => [
    ...node.inputs.slice(0, -1).map((input) => withWholeAxes(input, node.parameters.axes, ranges.slice(1))),
    wholeRanges(labelsOf(node)),
  ],
};

/** Reduces the task's reads into one block for each reduction. The first axis of `block` is that of the groups. */
async function reduceIntoGroups(
  task: StageTask,
  { reductions, axes }: { reductions: readonly Reduction[]; axes: readonly number[] },
  { block, isFinal }: { block: Box; isFinal: boolean },
): Promise<TaskResult[]> {
  const [cellsEach = 1, ...strides] = denseStrides(block.shape, at(reductions, 0).order);
  const layout = { start: block.start.slice(1), offset: 0, strides: reducingStrides(strides, axes) };
  const states = reductions.map((reduction) => emptyState(reduction, cellsIn(block), task.blocks));
  const targets = states.map(({ id }) => ({ ...layout, memory: id }));
  const groups = { first: at(block.start, 0), count: at(block.shape, 0), cellsEach };
  for (const read of task.reads.keys()) await task.evaluate(read, targets, groups);
  return states.map((state, index) =>
    resultOf(isFinal ? finishState(at(reductions, index), state, block.shape, task.blocks) : state),
  );
}

/** The regions along the reduced axes, and for each the ranges of groups that its labels fall in. */
function* findRangesOfRegions(
  node: GroupedNode,
  context: PlanContext,
  regions: Grid,
  ranges: AxisGrid,
): Planning<RegionLabels[]> {
  const grid = collapseAxes(regions, omit(range(regions.length), node.parameters.axes));
  if (partCount(ranges) === 1)
    return Array.from(boxesOf(grid), (box) => ({ box, inRanges: [{ range: 0, count: cellsIn(box) }] }));
  const found = yield* indexPass(context, node.routine, planOperands(context, [labelsOf(node)], grid), [
    ranges,
  ]);
  return Array.from(boxesOf(grid), (box, index) => ({
    box,
    inRanges: (found[index] ?? []).map(({ start, count }) => ({
      range: partAt(ranges, at(start, 0)),
      count,
    })),
  }));
}

/** What the reducers of some nodes are given, which is all but the last of each node's inputs. */
const programOutputsOf = (nodes: readonly GroupedNode[]): ProgramOutput[] =>
  nodes.map(({ inputs, parameters: { reducer } }) => ({
    values: inputs.slice(0, -1),
    reducer,
    isGrouped: true,
  }));

const costsOf = (nodes: readonly GroupedNode[]): OutputCost[] =>
  nodes.map(({ shape, parameters }) => reductionCost(parameters.reducer, parameters.axes, at(shape, 0)));

/** The pipeline that feeds every node's reducer, and the ranges of groups that its tasks hold. */
function planPipeline(
  nodes: readonly GroupedNode[],
  context: PlanContext,
): { pipeline: PipelinePlan; ranges: AxisGrid } {
  const groups = at(at(nodes, 0).shape, 0);
  const costs = costsOf(nodes);
  const groupsPerTask = ({ pieces, shape }: StageWork): number => {
    const bytesPerGroup = sum(costs.map((cost) => cost.bytesFor(partShape(pieces, shape)))) / groups;
    return Math.max(1, Math.floor(stateBytes / bytesPerGroup));
  };
  const request: PipelineRequest = {
    outputs: programOutputsOf(nodes),
    regions: (work) =>
      groupsPerTask(work) >= groups ? chooseRegions(work, costs) : within(work.pieces, wholeBox(work.shape)),
    outputOrder: undefined,
    readsIntoBlocks: "ifWasteful",
  };
  const pipeline = new PipelinePlan(request, context);
  return { pipeline, ranges: evenAxis(groups, groupsPerTask(pipeline.work)) };
}

/** The blocks of each node, where each range of groups reads its own boxes along the reduced axes. */
function planRanges(
  nodes: readonly GroupedNode[],
  context: PlanContext,
  { pipeline, ranges }: { pipeline: PipelinePlan; ranges: AxisGrid },
  boxesOfRanges: readonly (readonly Box[])[],
): BlockArray[] {
  const first = at(nodes, 0);
  const { axes } = first.parameters;
  const groups = at(first.shape, 0);
  const costs = costsOf(nodes);
  const { regions } = pipeline;
  const order = [0, ...pipeline.description.order.map((axis) => axis + 1)];
  const reductions = nodes.map(({ parameters, dtype }) => ({
    reducer: parameters.reducer,
    itemSize: itemSize(dtype),
    order,
  }));
  const labels = new Set(reductions.map(({ reducer }) => labelOfReducer(reducer)));
  const request = {
    name: `grouped ${[...labels].join("+")}`,
    pipelines: [pipeline],
    details: { reductions, axes },
  };
  const stage = routineStage(context, first.routine, reduceIntoGroups, request);

  // A read is a region on the reduced axes, and the block's own box on the others.
  const rank = regions.length;
  const readAxes = range(rank).map((axis) => (axes.includes(axis) ? axis : rank + 1 + axis));
  const planPartials = (block: Box, rangeIndex: number): Output[] => {
    const boxes = at(boxesOfRanges, rangeIndex).map((region) =>
      boxOnAxes(joinBoxes(region, block), readAxes),
    );
    const shareCount = partCount(ranges) === 1 ? boxes.length : sum(boxes.map(cellsIn)) / cellsPerRangeTask;
    const shares = boxes.length > 0 ? inGroups(boxes, Math.ceil(boxes.length / shareCount)) : [[]];
    const bytes =
      at(block.shape, 0) * (sum(costs.map((cost) => cost.bytesFor(block.shape.slice(1)))) / groups);
    return shares.map((share) =>
      stage.addTask({
        argument: { block, isFinal: shares.length === 1 },
        reads: share.map((box) => ({ pipeline: 0, box })),
        outputCount: nodes.length,
        memory: { scratch: bytes, output: bytes },
      }),
    );
  };

  const grid = [ranges, ...collapseAxes(regions, axes)];
  const partialsByBlock = new Map<number, Output[]>();
  return reductions.map((reduction, output) => {
    const combine = combiner(reduction);
    return new BlockArray(grid, (block, index) => {
      const place = ravelIndex(index, partCounts(grid));
      const partials = getOrInsert(partialsByBlock, place, () => planPartials(block, at(index, 0)));
      return combine(
        partials.map((partial) => otherOutput(partial, output)),
        block.shape,
      );
    });
  });
}

/** The same reductions of inputs that have been partitioned. Their first axis stands for all those that are reduced. */
function overPartition(
  nodes: readonly GroupedNode[],
  context: PlanContext,
  regions: Grid,
  ranges: AxisGrid,
): GroupedNode[] {
  const first = at(nodes, 0);
  const { axes } = first.parameters;
  const valuesOf = ({ inputs }: GroupedNode): readonly Node[] => inputs.slice(0, -2);
  const columns = [...new Set(nodes.flatMap(valuesOf))].filter((value) => baseOf(value).kind !== "constant");
  const sorted = planPartition(context, first.routine, {
    columns,
    labels: labelsOf(first),
    axes,
    regions,
    ranges,
  });
  const labels = at(sorted, 0);
  const rowShape = omit(first.shape.slice(1), axes);
  const shape = [at(labels.shape, 0), ...rowShape];
  const sortedOf = (value: Node): Node =>
    columns.includes(value) ? at(sorted, 1 + columns.indexOf(value)) : broadcast(baseOf(value), shape);
  return nodes.map((node) => ({
    ...node,
    shape: [at(node.shape, 0), 1, ...rowShape],
    inputs: [...valuesOf(node).map(sortedOf), broadcast(labels, shape), labels],
    parameters: { ...node.parameters, axes: [0] },
  }));
}

/** The nodes have the same labels, axes and shape. */
function* planTogether(nodes: readonly GroupedNode[], context: PlanContext): Planning<BlockArray[]> {
  const { pipeline, ranges } = planPipeline(nodes, context);
  const { regions } = pipeline;
  const found = yield* findRangesOfRegions(at(nodes, 0), context, regions, ranges);
  const boxesOfRanges = range(partCount(ranges)).map((): Box[] => []);
  if (sum(found.map(({ inRanges }) => inRanges.length)) <= mostPasses * found.length) {
    for (const { box, inRanges } of found) for (const own of inRanges) at(boxesOfRanges, own.range).push(box);
    return planRanges(nodes, context, { pipeline, ranges }, boxesOfRanges);
  }

  const others = omit(range(regions.length), at(nodes, 0).parameters.axes);
  let regionStart = 0;
  for (const { box, inRanges } of found) {
    let start = regionStart;
    for (const own of inRanges) {
      at(boxesOfRanges, own.range).push(
        joinBoxes({ start: [start], shape: [own.count] }, wholeBox(others.map(() => 1))),
      );
      start += own.count;
    }
    regionStart += cellsIn(box);
  }
  const partitioned = overPartition(nodes, context, regions, ranges);
  const request: PipelineRequest = {
    outputs: programOutputsOf(partitioned),
    regions: [axisOfSizes(found.map(({ box }) => cellsIn(box))), ...pick(regions, others)],
    outputOrder: undefined,
    readsIntoBlocks: "never",
  };
  const blocks = planRanges(
    partitioned,
    context,
    { pipeline: new PipelinePlan(request, context), ranges },
    boxesOfRanges,
  );
  const resultAxes = [
    0,
    ...regions.map((_, axis) => (others.includes(axis) ? 2 + others.indexOf(axis) : noAxis)),
  ];
  return blocks.map((ofNode) => withUnitAxes(ofNode, resultAxes));
}

export const groupedReductionRoutine: Routine<Grouping> = {
  name: "grouped reduction",
  views,
  plan: (node, context) => planTogether([node], context),
  tasks: [boundPositions, partitionRegion, reduceIntoGroups],
  sharing: {
    keyOf: (node, idOf) => `${idOf(labelsOf(node))} ${node.parameters.axes.join()} ${node.shape.join()}`,
    planTogether,
  },
};
