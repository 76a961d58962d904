// An index pass is a round of tasks that finds which parts of a grid some positions fall in. A gather and a grouped
// reduction make one first, so that their own tasks read only what they need.
import { addonWith } from "../../core/addon.js";
import type { Boundaries, Memory } from "../../core/addon-types.js";
import { type Box, boxBetween, cellsIn } from "../../core/boxes.js";
import { boundariesOf, boxesOf, type Grid } from "../../core/grid.js";
import type { TaskResult } from "../../graph/task.js";
import type { PlanContext, Planning } from "../plan/context.js";
import type { PipelinePlan } from "../plan/pipeline-plan.js";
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

/** Its value is the cluster of the positions in each part of a grid, unless there are more than `mostBoxes`. */
export async function boundPositions(
  task: StageTask,
  { boundaries, mostBoxes }: { boundaries: Boundaries; mostBoxes: number },
): Promise<TaskResult[]> {
  const positions = (await task.load(0)).map(({ id }) => id);
  const found = addonWith<Native>().boundPositions(cellsIn(task.boxOf(0)), positions, boundaries);
  const value =
    found.length > mostBoxes
      ? undefined
      : found.map(([start, stop, count]): Cluster => ({ ...boxBetween(start, stop), count }));
  return [{ value, blocks: [] }];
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
