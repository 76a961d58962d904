// The task that runs one stage over one region.
import { type Box, cellsIn } from "../../core/boxes.js";
import { itemSize, typedArrayName } from "../../core/dtypes.js";
import { denseLayout, type Layout } from "../../core/layouts.js";
import { at } from "../../core/lists.js";
import type { RunScope, TaskContext, TaskFunction, TaskResult } from "../../graph/task.js";
import { packedBlock } from "../../scheduler/serialization/packed.js";
import { Writer, type WriteTarget } from "../../tiledb/writing/writer.js";
import { boxesOf, cutBox } from "../expr/cuts.js";
import type { SinkDescription, StageArgument, StagePayload } from "./descriptions.js";
import { Scratch } from "./feeds.js";
import { Pipeline } from "./pipeline.js";
import { emptyState, finishState } from "./reductions.js";

/** Receives a region, a band at a time. */
interface Sink {
  targets(band: Box): readonly Layout[];
  endBand?(band: Box): Promise<void>;
  finish(): TaskResult;
}

function blockSink(
  { dtype, isValue }: SinkDescription & { kind: "block" },
  region: Box,
  { blocks }: TaskContext,
): Sink {
  const block = blocks.allocate(cellsIn(region) * itemSize(dtype));
  const value = isValue ? packedBlock(typedArrayName(dtype), region.shape) : undefined;
  return { targets: () => [denseLayout(block.id, region)], finish: () => ({ value, blocks: [block] }) };
}

function foldSink(
  { reduction, axes, isFinal }: SinkDescription & { kind: "fold" },
  region: Box,
  { blocks }: TaskContext,
): Sink {
  const box = {
    start: region.start,
    shape: region.shape.map((length, axis) => (axes.includes(axis) ? 1 : length)),
  };
  const state = emptyState(reduction, cellsIn(box), blocks);
  const layout = denseLayout(state.id, box, reduction.order);
  const target = {
    ...layout,
    strides: layout.strides.map((stride, axis) => (axes.includes(axis) ? 0 : stride)),
  };
  return {
    targets: () => [target],
    finish: () => ({
      value: undefined,
      blocks: [isFinal ? finishState(reduction, state, box.shape, blocks) : state],
    }),
  };
}

/** Its result is the names of the fragments that it wrote. */
function writeSink(target: WriteTarget, writer: Writer, context: TaskContext): Sink {
  const sizes = target.attributes.map(({ dtype }) => itemSize(dtype));
  const buffers = sizes.map(() => new Scratch(context));
  const memories = (band: Box): number[] =>
    buffers.map((buffer, index) => buffer.atLeast(cellsIn(band) * at(sizes, index)));
  const fragments: string[] = [];
  return {
    targets: (band) => memories(band).map((memory) => denseLayout(memory, band, target.cellOrder)),
    async endBand(band) {
      fragments.push(await writer.write(band, memories(band)));
      for (const size of sizes) context.io.bytesWritten += cellsIn(band) * size;
    },
    finish: () => ({ value: fragments, blocks: [] }),
  };
}

function sinkOpener(sink: SinkDescription, scope: RunScope): (region: Box, context: TaskContext) => Sink {
  if (sink.kind === "block") return (region, context) => blockSink(sink, region, context);
  if (sink.kind === "fold") return (region, context) => foldSink(sink, region, context);
  const writer = scope.shared(`writer ${sink.target.location.uri}`, () => new Writer(sink.target, true));
  return (_region, context) => writeSink(sink.target, writer, context);
}

export function stage(payload: StagePayload, scope: RunScope): TaskFunction {
  const pipeline = new Pipeline(payload.pipeline, scope);
  const openers = payload.sinks.map((sink) => sinkOpener(sink, scope));
  return async (argument, inputs, context) => {
    const { region, binding } = argument as StageArgument;
    const fill = pipeline.open(binding, [...inputs], context);
    const sinks = openers.map((open) => open(region, context));
    for (const band of boxesOf(cutBox(payload.bands, region))) {
      await fill(
        band,
        sinks.flatMap((sink) => sink.targets(band)),
      );
      for (const sink of sinks) await sink.endBand?.(band);
    }
    return sinks.map((sink) => sink.finish());
  };
}
