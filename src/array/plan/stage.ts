// A stage is a set of tasks that do the same work on different boxes. Each task evaluates some of the stage's pipelines
// over some boxes, and hands the cells to the stage's handler. run/stage-task.ts is the other end.
import { type Box, cellsIn } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { at, largest } from "../../core/lists.js";
import type { Input, NamedOperation, Operation, Output, TaskMemory } from "../../graph/task.js";
import type { Node } from "../expr/nodes.js";
import type { Read, StageArgument, StagePayload } from "../run/descriptions.js";
import type { PlanContext, PlannedStage } from "./context.js";
import type { PipelinePlan } from "./pipeline-plan.js";

export interface TaskRequest<Argument> {
  /** What the handler needs to know about this task in particular. */
  readonly argument: Argument;
  /** The boxes over which the task evaluates the stage's pipelines. */
  readonly reads?: readonly Read[];
  /** Outputs of other tasks that the handler takes as they are. */
  readonly inputs?: () => readonly Input[];
  readonly outputCount?: number;
  /** What the task needs besides the memory of its pipelines. */
  readonly memory: TaskMemory;
}

export class Stage<Argument> implements PlannedStage {
  readonly operation: Operation;
  readonly pipelines: readonly PipelinePlan[];
  taskCount = 0;

  readonly #context: PlanContext;

  /** `details` is what the handler needs to know about the whole stage. */
  constructor(
    context: PlanContext,
    operation: Omit<NamedOperation, "payload" | "memoryRemedy">,
    pipelines: readonly PipelinePlan[],
    details: unknown,
  ) {
    const payload: StagePayload = { details, pipelines: pipelines.map(({ description }) => description) };
    const memoryRemedy = pipelines.find(({ memory }) => memory.remedy !== undefined)?.memory.remedy;
    this.operation = { ...operation, memoryRemedy, payload };
    this.pipelines = pipelines;
    this.#context = context;
    context.addStage(this);
  }

  /** The memory of the pipelines for some reads, which a task makes one after another. */
  pipelineBytes(reads: readonly Read[]): number {
    return largest(reads.map(({ pipeline }) => at(this.pipelines, pipeline).memory.bytes));
  }

  /** The first output of a new task. */
  addTask({
    argument,
    reads = [],
    inputs: ownInputs,
    outputCount = 1,
    memory,
  }: TaskRequest<Argument>): Output {
    const task = {
      operation: this.operation,
      argument: undefined as StageArgument | undefined,
      inputs: [] as Input[],
      outputCount,
      memory: { scratch: memory.scratch + this.pipelineBytes(reads), output: memory.output },
    };
    this.taskCount++;
    this.#context.addTask(reads.length, () => {
      const inputs = [...(ownInputs?.() ?? [])];
      const boundReads = reads.map(({ pipeline, box }) => {
        const selections = at(this.pipelines, pipeline).bind(box);
        for (const { blocks } of selections) for (const block of blocks) inputs.push(block);
        return { pipeline, box, blockBoundaries: selections.map(({ boundaries }) => boundaries) };
      });
      task.inputs = inputs;
      task.argument = { argument, reads: boundReads };
      return inputs.length;
    });
    return { task, index: 0 };
  }
}

/** The bytes that the cells of a box take. */
export const bytesIn = (box: Box, { dtype }: Pick<Node, "dtype">): number => cellsIn(box) * itemSize(dtype);
