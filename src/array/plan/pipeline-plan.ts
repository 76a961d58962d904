// A pipeline evaluates some values of one shape over any box: it reads its inputs a piece at a time, and takes each
// piece through one fused program. This file plans a pipeline, and run/pipeline.ts runs it.
import { type Box, type Shape, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { type Grid, longestParts, regularSize } from "../../core/grid.js";
import { at, largest, product, range, sameItems } from "../../core/lists.js";
import { KiB, MiB } from "../../core/sizes.js";
import { cellsDecoded, type Source } from "../../core/storage.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { spareBytes } from "../../scheduler/shared/memory-limits.js";
import type { Node } from "../expr/nodes.js";
import { isBox, noAxis, viewOrder } from "../expr/transform.js";
import { inputBox, type InputOrigin, type PipelineDescription } from "../run/descriptions.js";
import type { BlockSelection } from "./block-array.js";
import type { PipelineContext } from "./context.js";
import {
  cellOrderOf,
  groupLoads,
  inputBytes,
  isRemote,
  mainInputs,
  type PipelineInput,
  transformOf,
} from "./inputs.js";
import { choosePieces, pieceCost, type StageShape } from "./pieces.js";
import { measurePipeline, type PipelineMemory } from "./pipeline-memory.js";
import { type CompiledProgram, compileProgram, type ProgramOutput } from "./program.js";
import { readAmplification, readPatternOf, samplePieces } from "./read-costs.js";
import { throughBlocks } from "./rechunking.js";
import type { StageWork } from "./regions.js";
import { growInOrder, partShape } from "./regular-grids.js";

export interface PipelineRequest {
  readonly outputs: readonly ProgramOutput[];
  /** Regions that are fixed beforehand, or how to choose them once the pieces are known. */
  readonly regions: Grid | ((work: StageWork) => Grid);
  /** The order of the axes in the outputs' memory. It is absent if there are only reductions, which suit any order. */
  readonly outputOrder: readonly number[] | undefined;
  /**
   * Whether a source is read into blocks by a stage of its own: never, if reading it directly is wasteful, or always.
   */
  readonly readsIntoBlocks: "never" | "ifWasteful" | "always";
}

/** Reading a source directly is wasteful if it would decode each tile this often, and so many bytes in vain. */
const wasteful = { amplification: 1.5, bytes: 4 * MiB };
/** Transposing a view pays only if both axes have at least this many cells in a piece. */
const leastTransposedLength = 8;
/** The pieces in one call of the addon. Between calls, a task checks whether it should stop. */
const piecesPerCall = 16;
/** An input is small if all that a region needs of it takes no more than this. */
const smallInputBytes = 256 * KiB;
/** A task reads remote sources ahead by this part of a worker's memory, up to a limit for each. */
const readAhead = { shareOfMemory: 1 / 8, mostBytes: 64 * MiB };
/** A pipeline is tiny if a region takes no more than this many instructions on cells, and this much memory. */
const tiny = { steps: 2 ** 17, bytes: MiB };

function isWasteful(input: PipelineInput, source: Source, shape: Shape, sample: Grid): boolean {
  const amplification = readAmplification(input, source, sample);
  const bytes = cellsDecoded(source, inputBox(input, wholeBox(shape))) * input.itemSize;
  return amplification >= wasteful.amplification && (amplification - 1) * bytes >= wasteful.bytes;
}

/**
 * Chooses the pieces and the regions. Taking one source through blocks changes them, and with them the case for
 * another.
 */
function divideWork(
  stage: StageShape,
  request: PipelineRequest,
  context: PipelineContext,
): { work: StageWork; regions: Grid } {
  const given = request.regions;
  const pieces = choosePieces(stage, typeof given === "function" ? stage.shape : longestParts(given));
  const work = { ...stage, pieces };
  const regions = typeof given === "function" ? given(work) : given;
  if (request.readsIntoBlocks === "never") return { work, regions };

  const inputs = stage.inputs.map((input) => {
    const { source } = input;
    if (!source) return input;
    const readsApart =
      request.readsIntoBlocks === "always" ||
      isWasteful(input, source, stage.shape, samplePieces(pieces, regions));
    return readsApart ? throughBlocks(input, source, longestParts(regions), context) : input;
  });
  return sameItems(inputs, stage.inputs)
    ? { work, regions }
    : divideWork({ ...stage, inputs }, request, context);
}

/** Whether the program's fastest axis is not the input's, while both are long enough for that to be slow. */
function needsTransposing(input: PipelineInput, order: readonly number[], piece: Shape): boolean {
  const transform = transformOf(input);
  const isLong = (axis: number): boolean => at(piece, axis) >= leastTransposedLength;
  const walked = order.findLast((axis) => at(piece, axis) > 1);
  const densest = viewOrder(transform, cellOrderOf(input)).findLast(isLong);
  if (input.leaf.kind === "positions" || walked === undefined || densest === undefined) return false;
  return isLong(walked) && walked !== densest && transform.axes[walked] !== noAxis;
}

/** Whether all that a program does is to store a row-major box of its one input. */
function isCopy({ instructions }: CompiledProgram, inputs: readonly PipelineInput[]): boolean {
  const isRowMajorBox = (input: PipelineInput): boolean =>
    isBox(transformOf(input)) &&
    (input.blocks !== undefined || (input.source?.cellOrder[0] === 0 && !isRemote(input)));
  return instructions.length === 2 && instructions[1]?.action === "store" && inputs.some(isRowMajorBox);
}

/** The groups of pieces that the addon takes in one call. There are none if JavaScript must read some source for it. */
function chooseCalls({ inputs, pieces }: StageWork, region: Shape): Grid | undefined {
  if (inputs.some(({ source }) => source && !source.hasNativeReader)) return undefined;
  const piecesIn = (grid: Grid): number =>
    product(partShape(grid, region).map((length, axis) => Math.ceil(length / regularSize(at(pieces, axis)))));
  return growInOrder(pieces, region, (grid) => piecesIn(grid) <= piecesPerCall);
}

/** The groups of pieces to read at once from a remote source, which answers slowly, but many requests at a time. */
function chooseReadAhead(input: PipelineInput, work: StageWork, region: Shape, run: LoweringContext): Grid {
  const share = (run.usableBytes / run.workers) * readAhead.shareOfMemory;
  const bytes = Math.min(readAhead.mostBytes, share / work.inputs.filter(isRemote).length);
  const alone = { shape: region, inputs: [input], cellBytes: 0 };
  return growInOrder(work.pieces, region, (grid) => pieceCost(alone, grid) <= bytes);
}

/** @param reads The grid by which a source is read. */
function originOf(input: PipelineInput, reads: Grid, regions: Grid, run: LoweringContext): InputOrigin {
  const { source, blocks, inline } = input;
  if (source) {
    const allowance = { reads: readPatternOf(input, source, reads, regions), spareBytes: spareBytes(run) };
    return { kind: "source", source: source.serialize(), allowance };
  }
  if (blocks) return { kind: "blocks" };
  return inline ? { kind: "inline", array: inline } : { kind: "positions" };
}

export class PipelinePlan {
  /** What workers are told. */
  readonly description: PipelineDescription;
  /** The node of each output. */
  readonly values: readonly Node[];
  /** What the pieces and the regions were chosen for, which does not depend on the memory limit. */
  readonly work: StageWork;
  /** The inputs that tasks take. They are those of `work`, but for the sources that the run keeps in blocks. */
  readonly inputs: readonly PipelineInput[];
  readonly regions: Grid;
  /** What one task needs for the pipeline. */
  readonly memory: PipelineMemory;
  /** For `explain`: the kernels that the program applies, and the boxes that tasks have been made for. */
  readonly labels: readonly string[];
  readonly boundBoxes: Box[] = [];

  constructor(request: PipelineRequest, context: PipelineContext) {
    const values = request.outputs.map((output) => at(output.values, 0));
    const { shape } = at(values, 0);
    const outputSizes = values.map(({ dtype }) => itemSize(dtype));
    const program = compileProgram(request.outputs);
    const stage = { shape, inputs: groupLoads(program.loads, context), cellBytes: largest(outputSizes) };
    const { work, regions } = divideWork(stage, request, context);

    const region = longestParts(regions);
    const [leader] = mainInputs(work.inputs, shape);
    const naturalOrder = leader ? viewOrder(transformOf(leader), cellOrderOf(leader)) : range(shape.length);
    const order = request.outputOrder ?? naturalOrder;
    const inputs = work.inputs.map(
      (input, index) => context.fromKeptSource?.(at(stage.inputs, index)) ?? input,
    );
    this.description = {
      inputs: inputs.map((input) => {
        const ahead = isRemote(input) ? chooseReadAhead(input, work, region, context.run) : undefined;
        return {
          origin: originOf(input, ahead ?? work.pieces, regions, context.run),
          itemSize: input.itemSize,
          views: input.views,
          isTransposed: needsTransposing(input, order, partShape(work.pieces, region)),
          isSmall: inputBytes(input, region) <= smallInputBytes,
          readAhead: ahead,
        };
      }),
      program: program.instructions,
      outputSizes,
      pieces: work.pieces,
      calls: chooseCalls({ ...work, inputs }, region),
      isCopy: isCopy(program, inputs),
      order,
    };
    this.values = values;
    this.work = work;
    this.inputs = inputs;
    this.regions = regions;
    this.memory = measurePipeline(inputs, this.description, regions);
    this.labels = program.labels;
  }

  /** Whether evaluating a region is a matter of a tenth of a millisecond. A reader that decodes tiles takes more memory. */
  get isTiny(): boolean {
    const steps = product(longestParts(this.regions)) * this.description.program.length;
    return steps <= tiny.steps && this.memory.bytes <= tiny.bytes && !this.inputs.some(isRemote);
  }

  /** The blocks that a task needs in order to evaluate a box, for each input that comes in blocks. */
  bind(box: Box): BlockSelection[] {
    this.boundBoxes.push(box);
    return this.inputs.flatMap((input) => input.blocks?.blocksUnder(inputBox(input, box)) ?? []);
  }
}
