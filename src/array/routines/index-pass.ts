// An index pass is a round of tasks that finds which parts of a grid some positions fall in. A gather and a grouped
// reduction make one first, so that their own tasks read only what they need.
import { addonWith } from "../../core/addon.js";
import type { Boundaries, Memory } from "../../core/addon-types.js";
import { type Box, boxBetween, cellsIn, wholeBox } from "../../core/boxes.js";
import { boundariesOf, boxesOf, type Grid } from "../../core/grid.js";
import { copyBox, denseLayout } from "../../core/layouts.js";
import { at, product } from "../../core/lists.js";
import type { TaskResult } from "../../graph/task.js";
import type { Node } from "../expr/nodes.js";
import type { PlanContext, Planning } from "../plan/context.js";
import type { PipelinePlan } from "../plan/pipeline-plan.js";
import { isInMemory, layoutInMemory } from "../plan/uploads.js";
import type { StageTask } from "../run/stage-task.js";
import { type Routine, routineStage } from "./routine.js";

/** native/routines/positions.cc */
interface Native {
  /** For each part of a grid that some of `count` points fall in, the bounding box and the number of those points. */
  boundPositions(
    count: number,
    positions: readonly Memory[],
    grid: Boundaries,
  ): [start: number[], stop: number[], count: number][];
}

/** The bounding box of the positions that fall in one part of a grid, and their number. */
export interface Cluster extends Box {
  readonly count: number;
}

/** The size of one int64 position. */
export const positionBytes = 8;

/** Up to this many positions that are in memory are looked at while planning, which is quicker than a round. */
const mostKnownPositions = 2 ** 16;

interface IndexDetails {
  readonly boundaries: Boundaries;
  readonly mostBoxes: number;
}

/** The cluster of the positions in each part of a grid, unless there are more than `mostBoxes`. */
function findClusters(
  count: number,
  positions: readonly Memory[],
  { boundaries, mostBoxes }: IndexDetails,
): Cluster[] | undefined {
  const found = addonWith<Native>().boundPositions(count, positions, boundaries);
  return found.length > mostBoxes
    ? undefined
    : found.map(([start, stop, own]) => ({ ...boxBetween(start, stop), count: own }));
}

/** Its value is what `findClusters` gives for the task's one read. */
export async function boundPositions(task: StageTask, details: IndexDetails): Promise<TaskResult[]> {
  const positions = (await task.load(0)).map(({ id }) => id);
  return [{ value: findClusters(cellsIn(task.boxOf(0)), positions, details), blocks: [] }];
}

/** The int32 cells in memory that some positions are just a cast of, if they are few. */
function knownCellsOf(positions: Node): Node | undefined {
  const cells =
    positions.kind === "map" && positions.operation.kind === "cast" ? at(positions.inputs, 0) : undefined;
  return cells?.dtype === "int32" && isInMemory(cells) && product(cells.shape) <= mostKnownPositions
    ? cells
    : undefined;
}

function positionsIn(cells: Node, box: Box): BigInt64Array {
  const narrow = new Int32Array(cellsIn(box));
  copyBox(
    box,
    narrow.BYTES_PER_ELEMENT,
    denseLayout(narrow, box),
    layoutInMemory(cells, wholeBox(cells.shape).start),
  );
  const wide = new BigInt64Array(narrow.length);
  for (let place = 0; place < narrow.length; place++) wide[place] = BigInt(at(narrow, place));
  return wide;
}

/**
 * Runs an index pass for a routine, which must list `boundPositions` among its tasks.
 * @param positions A pipeline with an output for each axis of the grid.
 * @returns For each region of the pipeline, the cluster of its positions in each part of the grid that has some.
 * A region with more than `mostBoxes` gives undefined.
 */
export function* indexPass(
  context: PlanContext,
  routine: Routine,
  positions: PipelinePlan,
  grid: Grid,
  mostBoxes = Infinity,
): Planning<(Cluster[] | undefined)[]> {
  const details = { boundaries: grid.map((axis) => boundariesOf(axis)), mostBoxes };
  const known = positions.values.flatMap((value) => knownCellsOf(value) ?? []);
  if (known.length === grid.length)
    return Array.from(boxesOf(positions.regions), (box) =>
      findClusters(
        cellsIn(box),
        known.map((cells) => positionsIn(cells, box)),
        details,
      ),
    );
  const stage = routineStage(context, routine, boundPositions, {
    name: "index pass",
    pipelines: [positions],
    details,
  });
  const outputs = Array.from(boxesOf(positions.regions), (box) =>
    stage.addTask({
      argument: undefined,
      reads: [{ pipeline: 0, box }],
      memory: { scratch: positionBytes * grid.length * cellsIn(box), output: 0 },
    }),
  );
  return (yield outputs) as (Cluster[] | undefined)[];
}
