// What a routine's task is given.
import type { GroupWindow } from "../../core/addon-types.js";
import { type Block, BlockScope, type PooledBlock } from "../../core/blocks.js";
import { type Box, cellsIn } from "../../core/boxes.js";
import { denseLayout, type Layout } from "../../core/layouts.js";
import { at } from "../../core/lists.js";
import type { TaskContext, TaskResult } from "../../graph/task.js";
import type { Binding, PipelineDescription } from "./descriptions.js";
import type { Pipeline } from "./pipeline.js";

/** A box over which to evaluate one operand. */
export interface Read {
  readonly operand: number;
  readonly box: Box;
}

export interface RoutineOperand {
  readonly pipeline: PipelineDescription;
  readonly itemSizes: readonly number[];
}

/** Its blocks are the task's inputs from `first` to `stop`. */
interface BoundRead extends Read {
  readonly binding: Binding;
  readonly first: number;
  readonly stop: number;
}

export interface RoutineArgument {
  readonly argument: unknown;
  /** How many inputs come before those of the reads. */
  readonly ownInputs: number;
  readonly reads: readonly BoundRead[];
}

export class RoutineTask {
  readonly reads: readonly BoundRead[];
  readonly inputs: readonly TaskResult[];
  readonly blocks: BlockScope;

  readonly #operands: readonly RoutineOperand[];
  readonly #open: (operand: number, groups?: GroupWindow) => Pipeline;
  readonly #allInputs: readonly TaskResult[];
  readonly #context: TaskContext;

  constructor(
    operands: readonly RoutineOperand[],
    open: (operand: number, groups?: GroupWindow) => Pipeline,
    { reads, ownInputs }: RoutineArgument,
    inputs: readonly TaskResult[],
    context: TaskContext,
  ) {
    this.reads = reads;
    this.inputs = inputs.slice(0, ownInputs);
    this.blocks = context.blocks;
    this.#operands = operands;
    this.#open = open;
    this.#allInputs = inputs;
    this.#context = context;
  }

  /** Evaluates one of the reads into the given memory. */
  async fill(read: number, targets: readonly Layout[], groups?: GroupWindow): Promise<void> {
    const { operand, box, binding, first, stop } = at(this.reads, read);
    const blocks = new BlockScope();
    try {
      await this.#open(operand, groups).open(binding, this.#allInputs.slice(first, stop), {
        ...this.#context,
        blocks,
      })(box, targets);
    } finally {
      blocks.release();
    }
  }

  /** Evaluates one of the reads into a new block for each of its operand's values, which the task may change. */
  async load(read: number): Promise<[PooledBlock, ...PooledBlock[]]> {
    const { operand, box } = at(this.reads, read);
    const { pipeline, itemSizes } = at(this.#operands, operand);
    const loaded = itemSizes.map((size) => this.blocks.allocate(cellsIn(box) * size));
    await this.fill(
      read,
      loaded.map(({ id }) => denseLayout(id, box, pipeline.order)),
    );
    return loaded as [PooledBlock];
  }

  boxOf(read: number): Box {
    return at(this.reads, read).box;
  }
}

export const resultOf = (...blocks: Block[]): TaskResult => ({ value: undefined, blocks });
