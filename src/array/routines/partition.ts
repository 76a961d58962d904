// Sorts the cells of each region by the range of groups that their labels fall in. A grouped reduction does this first
// if it has more groups than a task can hold and the labels are scattered, so that each range reads only its own cells.
import { addonWith } from "../../core/addon.js";
import type { Memory } from "../../core/addon-types.js";
import { boxOnAxes, cellsIn, joinBoxes } from "../../core/boxes.js";
import { type AxisGrid, axisOfSizes, boundariesOf, boxesOf, type Grid, wholeAxis } from "../../core/grid.js";
import { at, omit, pick, range, sum } from "../../core/lists.js";
import type { TaskResult } from "../../graph/task.js";
import { type Node, plannedNode } from "../expr/nodes.js";
import { otherOutput } from "../plan/block-array.js";
import { collapseAxes } from "../plan/combining.js";
import type { PlanContext } from "../plan/context.js";
import { bytesIn } from "../plan/stage.js";
import { resultOf, StageTask } from "../run/stage-task.js";
import { positionBytes } from "./index-pass.js";
import { planOperands, type Routine, routineStage } from "./routine.js";

/** native/routines/positions.cc */
interface Native {
  /** Copies `count` rows of each column part by part, by their positions. Those in no part come last. */
  sortByParts(
    count: number,
    positions: Memory,
    boundaries: readonly number[],
    columns: readonly { source: Memory; target: Memory; rowBytes: number }[],
  ): void;
}

/** The first read gives the labels, and any second the columns. The results are those, sorted. */
export async function partitionRegion(task: StageTask, boundaries: readonly number[]): Promise<TaskResult[]> {
  const [labels] = await task.load(0);
  const count = labels.bytes / positionBytes;
  const given = [labels, ...(task.reads.length > 1 ? await task.load(1) : [])];
  const sorted = given.map(({ bytes }) => task.blocks.allocate(bytes));
  const columns = given.map(({ id, bytes }, index) => ({
    source: id,
    target: at(sorted, index).id,
    rowBytes: bytes / count,
  }));
  addonWith<Native>().sortByParts(count, labels.id, boundaries, columns);
  return sorted.map((block) => resultOf(block));
}

export interface PartitionRequest {
  /** Nodes of one shape, whose cells go with the labels. */
  readonly columns: readonly Node[];
  /** They have length 1 on every axis that is not among `axes`. */
  readonly labels: Node;
  readonly axes: readonly number[];
  readonly regions: Grid;
  readonly ranges: AxisGrid;
}

/**
 * The labels and then the columns, partitioned. The first axis of each has the places along `axes`, one region's after
 * another's, and the other axes follow it. The routine must list `partitionRegion` among its tasks.
 */
export function planPartition(
  context: PlanContext,
  routine: Routine,
  { columns, labels, axes, regions, ranges }: PartitionRequest,
): Node[] {
  const others = omit(range(regions.length), axes);
  const labelRegions = collapseAxes(regions, others);
  const pipelines = [planOperands(context, [labels], labelRegions)];
  if (columns.length > 0) pipelines.push(planOperands(context, columns, regions, [...axes, ...others]));
  const stage = routineStage(context, routine, partitionRegion, {
    name: "partition",
    pipelines,
    details: boundariesOf(ranges),
  });
  const labelBoxes = [...boxesOf(labelRegions)];
  const rowBoxes = [...boxesOf(pick(regions, others))];
  const readAxes = range(regions.length).map((axis) =>
    axes.includes(axis) ? axis : regions.length + others.indexOf(axis),
  );
  const tasks = labelBoxes.map((labelBox) =>
    rowBoxes.map((row) => {
      const box = boxOnAxes(joinBoxes(labelBox, row), readAxes);
      const output = bytesIn(labelBox, labels) + sum(columns.map((column) => bytesIn(box, column)));
      return stage.addTask({
        argument: undefined,
        reads: [labelBox, box].slice(0, pipelines.length).map((own, pipeline) => ({ pipeline, box: own })),
        outputCount: 1 + columns.length,
        memory: { scratch: output + bytesIn(labelBox, labels), output },
      });
    }),
  );
  const places = axisOfSizes(labelBoxes.map(cellsIn));
  const sortedLabels = plannedNode(labels.dtype, {
    grid: [places, ...others.map(() => wholeAxis(1))],
    blocks: tasks.map((ofRegion) => at(ofRegion, 0)),
  });
  const sortedColumns = columns.map(({ dtype }, column) =>
    plannedNode(dtype, {
      grid: [places, ...pick(regions, others)],
      blocks: tasks.flat().map((task) => otherOutput(task, 1 + column)),
    }),
  );
  return [sortedLabels, ...sortedColumns];
}
