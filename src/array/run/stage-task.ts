// What the handler of a stage is given for each task: its reads, and ways to evaluate them. plan/stage.ts is the other
// end.
import type { Boundaries, GroupRange, Memory } from "../../core/addon-types.js";
import { type Block, BlockScope, isPooled, type PooledBlock } from "../../core/blocks.js";
import { type Box, cellsIn, denseStrides } from "../../core/boxes.js";
import { axisOfBoundaries, boxAt } from "../../core/grid.js";
import { denseLayout, type Layout, stridedBufferAt } from "../../core/layouts.js";
import { at, getOrInsert, product, sum } from "../../core/lists.js";
import type { StorageFormats } from "../../core/storage.js";
import type { RunScope, TaskContext, TaskFunction, TaskResult } from "../../graph/task.js";
import { baseBox, viewStrides } from "../expr/transform.js";
import type { BoundRead, PipelineDescription, Read, StageArgument, StagePayload } from "./descriptions.js";
import { type Evaluate, type GivenBlocks, Pipeline } from "./pipeline.js";

/** A handler that may read or write storage. src/handlers.ts gives it the table of formats. */
export type StageHandler<Details> = (
  payload: StagePayload<Details>,
  scope: RunScope,
  formats: StorageFormats,
) => TaskFunction | Promise<TaskFunction>;

/** One thread's pipelines for a stage, each compiled when a task first needs it. */
class StagePipelines {
  readonly descriptions: readonly PipelineDescription[];
  readonly #scope: RunScope;
  readonly #formats: StorageFormats;
  readonly #compiled = new Map<number | string, Pipeline>();

  constructor(descriptions: readonly PipelineDescription[], scope: RunScope, formats: StorageFormats) {
    this.descriptions = descriptions;
    this.#scope = scope;
    this.#formats = formats;
  }

  get(index: number, groups: GroupRange | undefined): Pipeline {
    const key = groups ? JSON.stringify([index, groups]) : index;
    const compile = (): Pipeline =>
      new Pipeline(at(this.descriptions, index), this.#scope, this.#formats, groups);
    return getOrInsert(this.#compiled, key, compile);
  }
}

const blockCountOf = (boundaries: Boundaries): number => product(boundaries.map(({ length }) => length - 1));

/** Cells that lie side by side, from an offset in cells. */
export interface Borrowed {
  readonly memory: Memory;
  readonly offset: number;
  giveBack(): void;
}

/** Where the cells of a read are, if one block in memory has them just as they would be loaded. */
function findInPlace(
  { program, inputs: [input], order }: PipelineDescription,
  [given]: readonly GivenBlocks[],
  box: Box,
): Omit<Borrowed, "giveBack"> | undefined {
  const block = given?.blocks.length === 1 ? given.blocks[0] : undefined;
  if (program.length !== 2 || !input || !given || !block || !isPooled(block)) return undefined;
  const { transform } = at(input.views, 0);
  const blockBox = boxAt(
    given.boundaries.map(axisOfBoundaries),
    transform.origin.map(() => 0),
  );
  const [, offset, strides] = stridedBufferAt(denseLayout(block.id, blockBox), baseBox(transform, box).start);
  const wanted = denseStrides(box.shape, order);
  const isAsLoaded = viewStrides(transform, strides).every(
    (stride, axis) => box.shape[axis] === 1 || stride === wanted[axis],
  );
  return isAsLoaded ? { memory: block.id, offset } : undefined;
}

export class StageTask {
  readonly reads: readonly Read[];
  /** The results of other tasks that the handler takes as they are. */
  readonly inputs: readonly TaskResult[];
  readonly context: TaskContext;
  /** Where the task gets memory. The blocks that it does not return are freed when it ends. */
  readonly blocks: BlockScope;

  readonly #pipelines: StagePipelines;
  /** For each read, the blocks for each of its pipeline's inputs that come in blocks. */
  readonly #given: readonly (readonly GivenBlocks[])[];

  constructor(
    pipelines: StagePipelines,
    reads: readonly BoundRead[],
    inputs: readonly TaskResult[],
    context: TaskContext,
  ) {
    let next = inputs.length - sum(reads.flatMap(({ blockBoundaries }) => blockBoundaries.map(blockCountOf)));
    this.reads = reads;
    this.inputs = inputs.slice(0, next);
    this.context = context;
    this.blocks = context.blocks;
    this.#pipelines = pipelines;
    this.#given = reads.map(({ blockBoundaries }) =>
      blockBoundaries.map((boundaries) => {
        const results = inputs.slice(next, next + blockCountOf(boundaries));
        next += results.length;
        return { boundaries, blocks: results.map(({ blocks }) => at(blocks, 0)) };
      }),
    );
  }

  boxOf(read: number): Box {
    return at(this.reads, read).box;
  }

  /** Readies a read to be evaluated in several parts. Its buffers last as long as the context's blocks. */
  open(read: number, context = this.context, groups?: GroupRange): Evaluate {
    const { pipeline } = at(this.reads, read);
    return this.#pipelines.get(pipeline, groups).open(at(this.#given, read), context);
  }

  /** Evaluates a read into the given memory, which is one target for each output of its pipeline. */
  async evaluate(read: number, targets: readonly Layout[], groups?: GroupRange): Promise<void> {
    const blocks = new BlockScope();
    try {
      await this.open(read, { ...this.context, blocks }, groups)(this.boxOf(read), targets);
    } finally {
      blocks.release();
    }
  }

  /**
   * Lends the cells of a read, which must not be changed. They stay where they are if the pipeline only copies them
   * out of one block, and are otherwise loaded. Either way they lie side by side, in the pipeline's order.
   * @param alignment What their offset must be a multiple of.
   */
  async borrow(read: number, alignment = 1): Promise<Borrowed> {
    const { pipeline, box } = at(this.reads, read);
    const inPlace = findInPlace(at(this.#pipelines.descriptions, pipeline), at(this.#given, read), box);
    if (inPlace && inPlace.offset % alignment === 0) return { ...inPlace, giveBack: () => undefined };
    const [block] = await this.load(read);
    return { memory: block.id, offset: 0, giveBack: () => this.blocks.free(block) };
  }

  /** Evaluates a read into a new block for each output of its pipeline. The task may change those blocks. */
  async load(read: number): Promise<[PooledBlock, ...PooledBlock[]]> {
    const { pipeline, box } = at(this.reads, read);
    const { outputSizes, order } = at(this.#pipelines.descriptions, pipeline);
    const loaded = outputSizes.map((size) => this.blocks.allocate(cellsIn(box) * size));
    const targets = loaded.map(({ id }) => denseLayout(id, box, order));
    await this.evaluate(read, targets);
    return [at(loaded, 0), ...loaded.slice(1)];
  }
}

/** The function that performs a stage's tasks. `perform` gets each task, and the argument that the planner gave it. */
export function stageFunction(
  descriptions: readonly PipelineDescription[],
  scope: RunScope,
  formats: StorageFormats,
  perform: (task: StageTask, argument: unknown) => TaskResult[] | Promise<TaskResult[]>,
): TaskFunction {
  const pipelines = new StagePipelines(descriptions, scope, formats);
  return (given, inputs, context) => {
    const { argument, reads } = given as StageArgument;
    return perform(new StageTask(pipelines, reads, inputs, context), argument);
  };
}

/** A task's result that is just some blocks. */
export const resultOf = (...blocks: Block[]): TaskResult => ({ value: undefined, blocks });
