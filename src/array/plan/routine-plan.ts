// A routine's task evaluates its operands over some boxes, and hands the cells to a native function.
import { type Box, cellsIn } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { at, largest, range } from "../../core/lists.js";
import type { Input, Operation, Output, TaskMemory } from "../../graph/task.js";
import { keep } from "../expr/build.js";
import type { Cuts } from "../expr/cuts.js";
import type { Node } from "../expr/nodes.js";
import type { Read, RoutineArgument } from "../run/routine-task.js";
import type { ArgumentOf, DetailsOf, RoutineName, RoutinePayload } from "../run/routines.js";
import type { PlannedStage, StageHost } from "./host.js";
import { PipelinePlan, type PipelineRequest, remedyAmong, type Suppliers } from "./pipeline-plan.js";
import { divide, type Division, type Work } from "./regions.js";

/** A pipeline that stores values of one shape. By default its regions are those that suit its sources. */
export function planOperand(
  suppliers: Suppliers,
  values: readonly Node[],
  regions: PipelineRequest["regions"] = (work) => divide(work, [keep(at(values, 0))], suppliers.run),
  targetOrder: readonly number[] = range(at(values, 0).shape.length),
): PipelinePlan {
  return new PipelinePlan(
    { outputs: values.map((value) => ({ values: [value] })), regions, targetOrder, mayShareReads: true },
    suppliers,
  );
}

/** A pipeline that shows how a value's cells lie: its order is that of its sources. It must not be run. */
export function probe(host: StageHost, value: Node): PipelinePlan {
  const regions = (work: Work): Division => divide(work, [keep(value)], host.run);
  return new PipelinePlan(
    { outputs: [{ values: [value] }], regions, targetOrder: undefined, mayShareReads: false },
    host.forProbing,
  );
}

export interface TaskRequest<Argument> {
  readonly argument: Argument;
  readonly reads?: readonly Read[];
  /** Results of other tasks that it takes as they are. */
  readonly inputs?: () => readonly Input[];
  readonly outputCount?: number;
  /** Besides what the pipelines need. */
  readonly memory: TaskMemory;
}

export class RoutinePlan<Name extends RoutineName> implements PlannedStage {
  readonly pipelines: readonly PipelinePlan[];
  taskCount = 0;

  readonly #host: StageHost;
  readonly operation: Operation;

  constructor(
    host: StageHost,
    routine: Name,
    pipelines: readonly PipelinePlan[],
    details: DetailsOf<Name>,
    traits: Partial<Pick<Operation, "name" | "runsOnce" | "runsInOrder">> = {},
  ) {
    const operands = pipelines.map(({ description, itemSizes }) => ({ pipeline: description, itemSizes }));
    const payload: RoutinePayload = { routine, details, operands };
    this.operation = {
      name: routine,
      ...traits,
      memoryRemedy: remedyAmong(pipelines),
      handler: "routine",
      payload,
    };
    this.pipelines = pipelines;
    this.#host = host;
    host.add(this);
  }

  /** The first output of a new task. */
  task({ argument, reads = [], inputs, outputCount = 1, memory }: TaskRequest<ArgumentOf<Name>>): Output {
    const scratch =
      memory.scratch + largest(reads.map(({ operand }) => at(this.pipelines, operand).scratchBytes));
    const task = {
      operation: this.operation,
      argument: {},
      inputs: [] as Input[],
      outputCount,
      memory: { ...memory, scratch },
    };
    this.taskCount++;
    this.#host.later(() => {
      task.inputs = [...(inputs?.() ?? [])];
      const ownInputs = task.inputs.length;
      const bound = reads.map((read) => {
        const { binding, inputs: blocks } = at(this.pipelines, read.operand).bind(read.box);
        const first = task.inputs.length;
        for (const block of blocks) task.inputs.push(block);
        return { ...read, binding, first, stop: task.inputs.length };
      });
      task.argument = { argument, ownInputs, reads: bound } satisfies RoutineArgument;
      return task.inputs.length;
    }, reads.length);
    return { task, index: 0 };
  }
}

/** A stage's tasks take and give blocks in these sizes. */
export const bytesIn = (box: Box, { dtype }: Pick<Node, "dtype">): number => cellsIn(box) * itemSize(dtype);

/** Plans tasks that each find where some positions fall on a grid. */
export function surveying(
  host: StageHost,
  positions: PipelinePlan,
  cuts: Cuts,
  mostBoxes = Infinity,
): (box: Box) => Output {
  const plan = new RoutinePlan(host, "survey", [positions], { cuts, mostBoxes });
  return (box) =>
    plan.task({
      argument: undefined,
      reads: [{ operand: 0, box }],
      memory: { scratch: 8 * cuts.length * cellsIn(box), output: 0 },
    });
}
