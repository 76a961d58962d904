// Every routine, by name. Workers find their tasks here, and so do arrays that were serialised.
import { at } from "../../core/lists.js";
import { stageFunction, type StageHandler } from "../run/stage-task.js";
import { concatenateRoutine } from "./concatenate.js";
import { cumulativeRoutine } from "./cumulative.js";
import { distinctRoutine } from "./distinct.js";
import { gatherRoutine } from "./gather.js";
import { groupedReductionRoutine } from "./grouped-reduction.js";
import { matmulRoutine } from "./matmul.js";
import { ranksRoutine } from "./ranks.js";
import { reshapeRoutine } from "./reshape.js";
import type { Routine, RoutineDetails, RoutineTask } from "./routine.js";
import { searchRoutine } from "./search.js";
import { countRoutine, selectRoutine } from "./select.js";
import { slidingWindowRoutine } from "./sliding-window.js";
import { sortRoutine } from "./sort.js";

const all: readonly Routine[] = [
  concatenateRoutine,
  countRoutine,
  cumulativeRoutine,
  distinctRoutine,
  gatherRoutine,
  groupedReductionRoutine,
  matmulRoutine,
  ranksRoutine,
  reshapeRoutine,
  searchRoutine,
  selectRoutine,
  slidingWindowRoutine,
  sortRoutine,
];

export const routines = new Map(all.map((routine) => [routine.name, routine]));

export function routineNamed(name: string): Routine {
  const routine = routines.get(name);
  if (!routine) throw new Error(`the routine ${name} is not listed in src/array/routines/registry.ts`);
  return routine;
}

/** The handler of every routine's tasks. */
export const routineHandler: StageHandler<RoutineDetails> = (
  { details: stage, pipelines },
  scope,
  formats,
) => {
  const perform = at(routineNamed(stage.routine).tasks, stage.task) as RoutineTask<unknown, unknown>;
  return stageFunction(pipelines, scope, formats, (task, argument) => perform(task, stage.details, argument));
};
