// The task of a fused stage: it evaluates one pipeline over one region, into blocks, reductions and writes.
import type { Memory } from "../../core/addon-types.js";
import { type Box, cellsIn, denseStrides } from "../../core/boxes.js";
import { type DType, itemSize, typedArrayName } from "../../core/dtypes.js";
import { boxesOf, type Grid, within } from "../../core/grid.js";
import { denseLayout, type Layout } from "../../core/layouts.js";
import { at, lookUp, product, sum } from "../../core/lists.js";
import type { SerializedStorage, SinkWriter, StorageFormats } from "../../core/storage.js";
import type { RunScope, TaskContext, TaskResult } from "../../graph/task.js";
import { serializedBlock } from "../../scheduler/serialization/format.js";
import { Scratch } from "./inputs.js";
import { emptyState, finishState, reducingStrides, type Reduction } from "./reductions.js";
import { resultOf, stageFunction, type StageHandler } from "./stage-task.js";

interface BlockOutput {
  readonly kind: "block";
  readonly dtype: DType;
  /** Whether the block may be the argument of a user's function, and so needs a value that describes it. */
  readonly isArgument: boolean;
}

interface ReductionOutput {
  readonly kind: "reduction";
  readonly reduction: Reduction;
  readonly axes: readonly number[];
  /** Whether the region has all the cells of its results, so that there is nothing to merge them with. */
  readonly isFinal: boolean;
}

interface WriteOutput {
  readonly kind: "write";
  readonly sink: SerializedStorage;
  /** The size of a cell of each of the arrays that are written together. */
  readonly itemSizes: readonly number[];
  readonly cellOrder: readonly number[];
}

export type FusedOutput = BlockOutput | ReductionOutput | WriteOutput;

export interface FusedDetails {
  readonly outputs: readonly FusedOutput[];
  /** The regular grid that divides a region into write slabs. Without it, a region is one slab. */
  readonly slabs: Grid | undefined;
}

/** Receives one output of one task, a slab at a time. */
interface Receiver {
  /** Where the program is to put a slab. */
  targetsFor(slab: Box): readonly Layout[];
  endSlab?(slab: Box): Promise<void>;
  finish(): TaskResult;
}

function blockReceiver({ dtype, isArgument }: BlockOutput, region: Box, { blocks }: TaskContext): Receiver {
  const block = blocks.allocate(cellsIn(region) * itemSize(dtype));
  const value = isArgument ? serializedBlock(typedArrayName(dtype), region.shape) : undefined;
  return { targetsFor: () => [denseLayout(block.id, region)], finish: () => ({ value, blocks: [block] }) };
}

function reductionReceiver(
  { reduction, axes, isFinal }: ReductionOutput,
  region: Box,
  { blocks }: TaskContext,
): Receiver {
  const shape = region.shape.map((length, axis) => (axes.includes(axis) ? 1 : length));
  const state = emptyState(reduction, product(shape), blocks);
  const strides = reducingStrides(denseStrides(shape, reduction.order), axes);
  return {
    targetsFor: () => [{ memory: state.id, start: region.start, offset: 0, strides }],
    finish: () => resultOf(isFinal ? finishState(reduction, state, shape, blocks) : state),
  };
}

/** The task's result for a write is the list of the sink's receipts. */
function writeReceiver(
  { itemSizes, cellOrder }: WriteOutput,
  writer: SinkWriter,
  { blocks, io }: TaskContext,
): Receiver {
  const buffers = itemSizes.map(() => new Scratch(blocks));
  const memoriesFor = (slab: Box): Memory[] =>
    buffers.map((buffer, index) => buffer.reserve(cellsIn(slab) * at(itemSizes, index)));
  const receipts: unknown[] = [];
  return {
    targetsFor: (slab) => memoriesFor(slab).map((memory) => denseLayout(memory, slab, cellOrder)),
    async endSlab(slab) {
      receipts.push(await writer.write(slab, memoriesFor(slab)));
      io.bytesWritten += cellsIn(slab) * sum(itemSizes);
    },
    finish: () => ({ value: receipts, blocks: [] }),
  };
}

/** The function that makes each task's receiver for an output. */
function receiverMaker(
  output: FusedOutput,
  scope: RunScope,
  formats: StorageFormats,
): (region: Box, context: TaskContext) => Receiver {
  switch (output.kind) {
    case "block":
      return (region, context) => blockReceiver(output, region, context);
    case "reduction":
      return (region, context) => reductionReceiver(output, region, context);
    case "write": {
      const writer = lookUp(formats, output.sink.format).openWriter?.(output.sink.data, scope);
      if (!writer) throw new Error(`the format ${output.sink.format} has a sink, but no writer`);
      return (_region, context) => writeReceiver(output, writer, context);
    }
  }
}

export const fusedHandler: StageHandler<FusedDetails> = ({ details, pipelines }, scope, formats) => {
  const makers = details.outputs.map((output) => receiverMaker(output, scope, formats));
  return stageFunction(pipelines, scope, formats, async (task) => {
    const region = task.boxOf(0);
    const evaluate = task.open(0);
    const receivers = makers.map((make) => make(region, task.context));
    for (const slab of details.slabs ? boxesOf(within(details.slabs, region)) : [region]) {
      const targets = receivers.flatMap((receiver) => receiver.targetsFor(slab));
      await evaluate(slab, targets);
      for (const receiver of receivers) await receiver.endSlab?.(slab);
    }
    return receivers.map((receiver) => receiver.finish());
  });
};
