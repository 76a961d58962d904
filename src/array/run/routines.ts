// The one handler of all routines. Each is a function of its task, the stage's details and the task's own argument.
import type { GroupWindow } from "../../core/addon-types.js";
import { at, getOrInsert } from "../../core/lists.js";
import type { RunScope, TaskFunction } from "../../graph/task.js";
import { Pipeline } from "./pipeline.js";
import { type RoutineArgument, type RoutineOperand, RoutineTask } from "./routine-task.js";
import { accumulate, foldIntoGroups, multiplyPanels } from "./routines/arithmetic.js";
import { assemble, evaluate, gatherCells, selectCells, survey } from "./routines/moving.js";
import { mergeRuns, searchTable, sortLanes } from "./routines/sorting.js";

const routines = {
  assemble,
  evaluate,
  select: selectCells,
  survey,
  gather: gatherCells,
  accumulate,
  foldGroups: foldIntoGroups,
  multiply: multiplyPanels,
  sort: sortLanes,
  mergeRuns,
  search: searchTable,
};

export type RoutineName = keyof typeof routines;
type ParametersOf<Name extends RoutineName> = [...Parameters<(typeof routines)[Name]>, undefined, undefined];
export type DetailsOf<Name extends RoutineName> = ParametersOf<Name>[1];
export type ArgumentOf<Name extends RoutineName> = ParametersOf<Name>[2];

export interface RoutinePayload {
  readonly routine: RoutineName;
  readonly details: unknown;
  readonly operands: readonly RoutineOperand[];
}

export function routine({ routine: name, details, operands }: RoutinePayload, scope: RunScope): TaskFunction {
  const pipelines = new Map<string, Pipeline>();
  const open = (operand: number, groups?: GroupWindow): Pipeline =>
    getOrInsert(
      pipelines,
      JSON.stringify([operand, groups]),
      () => new Pipeline(at(operands, operand).pipeline, scope, groups),
    );
  return (given, inputs, context) => {
    const argument = given as RoutineArgument;
    return routines[name](
      new RoutineTask(operands, open, argument, inputs, context),
      details as never,
      argument.argument as never,
    );
  };
}
