// A routine is an operation that cannot be fused, because a cell of its result depends on cells at other positions:
// a sort, a gather, a matrix product. Each has one file in this folder, which makes its nodes, says how views pass
// through them, plans their tasks, and performs those. batched.ts makes a whole routine of just a native call.
import type { Grid } from "../../core/grid.js";
import { at, range } from "../../core/lists.js";
import type { Operation, TaskResult } from "../../graph/task.js";
import type { Node, PlacedNode, RoutineNode } from "../expr/nodes.js";
import type { BlockArray } from "../plan/block-array.js";
import type { PlanContext, Planning } from "../plan/context.js";
import { PipelinePlan, type PipelineRequest } from "../plan/pipeline-plan.js";
import { chooseRegions, type StageWork, storedCost } from "../plan/regions.js";
import { Stage } from "../plan/stage.js";
import type { ViewRule } from "../rewrite/view-rule.js";
import type { StageTask } from "../run/stage-task.js";

/** Performs one task of a routine on a worker. `details` belong to its stage, and `argument` to the task. */
export type RoutineTask<Details, Argument> = (
  task: StageTask,
  details: Details,
  argument: Argument,
) => TaskResult[] | Promise<TaskResult[]>;

export interface Routine<Parameters = unknown> {
  /** The name by which workers and serialised arrays find the routine in registry.ts. */
  readonly name: string;
  /** How a view of the result becomes views of the inputs. `barrier` lets none pass. */
  readonly views: ViewRule<RoutineNode<Parameters>>;
  /** The blocks of each output. A routine that must see some data first is a generator, and yields rounds of tasks. */
  plan(
    node: RoutineNode<Parameters>,
    context: PlanContext,
  ): readonly BlockArray[] | Planning<readonly BlockArray[]>;
  /** Every function that the routine's stages have workers perform. */
  readonly tasks: readonly RoutineTask<never, never>[];
  /** Whether it only moves cells and needs no round, so that it may be repeated for each of a few consumers. */
  readonly onlyMovesCells?: true;
  /** For a routine that only puts its inputs side by side, where each goes. A consumer may then take them one by one. */
  parts?(node: RoutineNode<Parameters>): readonly PlacedNode[];
  /** For a routine that reads its first input only at some places, how many those are. */
  placesLookedUp?(node: RoutineNode<Parameters>): number;
  /** Present if several nodes, of one output each, can share a stage, and so read their common inputs once. */
  readonly sharing?: {
    /** Equal for nodes that can share a stage. `idOf` gives equal numbers for equal nodes. */
    keyOf(node: RoutineNode<Parameters>, idOf: (input: Node) => number): string;
    /** The blocks of each node. */
    planTogether(nodes: readonly RoutineNode<Parameters>[], context: PlanContext): Planning<BlockArray[]>;
  };
}

/** The cells in a block of a routine, which are 4 MiB of float64. */
export const routineBlockCells = 2 ** 19;

/** A call of a routine, whose first output has the given shape and dtype. It and its inputs must have cells. */
export function routineNode<Parameters>(
  routine: Routine<Parameters>,
  { shape, dtype }: Pick<Node, "shape" | "dtype">,
  inputs: readonly Node[],
  parameters: Parameters,
): RoutineNode<Parameters> {
  return { kind: "routine", shape, dtype, inputs, routine, parameters };
}

export function isCallOf<Parameters>(
  node: Node,
  routine: Routine<Parameters>,
): node is RoutineNode<Parameters> {
  return node.kind === "routine" && node.routine === routine;
}

/** What a worker is told of a routine's stage. */
export interface RoutineDetails {
  readonly routine: string;
  /** The index of the function to perform, among the routine's `tasks`. */
  readonly task: number;
  readonly details: unknown;
}

interface StageRequest<Details> extends Pick<Operation, "name" | "runsOnce" | "runsInOrder"> {
  readonly pipelines: readonly PipelinePlan[];
  readonly details: Details;
}

/** A new stage, whose tasks are performed by one of the routine's `tasks`. */
export function routineStage<Details, Argument = undefined>(
  context: PlanContext,
  routine: Routine,
  perform: RoutineTask<Details, Argument>,
  { pipelines, details, ...operation }: StageRequest<NoInfer<Details>>,
): Stage<Argument> {
  const task = routine.tasks.indexOf(perform);
  if (task < 0) throw new Error(`the routine ${routine.name} does not list ${perform.name} among its tasks`);
  const described: RoutineDetails = { routine: routine.name, task, details };
  return new Stage(context, { ...operation, handler: "routine" }, pipelines, described);
}

const naturalRegions = (value: Node, work: StageWork): Grid => chooseRegions(work, [storedCost([value])]);

/**
 * A pipeline that evaluates some values of one shape for a routine's tasks.
 * @param regions The largest boxes that tasks will ask for. By default they are those that suit the values' sources.
 * @param order The order of the axes in the blocks that `StageTask.load` gives. By default it is row-major.
 */
export function planOperands(
  context: PlanContext,
  values: readonly Node[],
  regions: PipelineRequest["regions"] = (work) => naturalRegions(at(values, 0), work),
  order: readonly number[] = range(at(values, 0).shape.length),
): PipelinePlan {
  const outputs = values.map((value) => ({ values: [value] }));
  return new PipelinePlan({ outputs, regions, outputOrder: order, readsIntoBlocks: "ifWasteful" }, context);
}

/** A pipeline that shows how a value's cells lie: its regions and its order suit its sources. It must not be run. */
export function dryPlan(context: PlanContext, value: Node): PipelinePlan {
  const regions = (work: StageWork): Grid => naturalRegions(value, work);
  const outputs = [{ values: [value] }];
  return new PipelinePlan(
    { outputs, regions, outputOrder: undefined, readsIntoBlocks: "never" },
    context.dry,
  );
}
