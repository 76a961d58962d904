// Runs a pipeline over a box. The loop over the pieces is in native/pipeline/pieces.cc, and JavaScript touches no cell:
// it only gets the inputs ready, and hands the addon the pieces in groups.
import { addon } from "../../core/addon.js";
import type { Boundaries, GroupRange, NativeInput, Program } from "../../core/addon-types.js";
import type { Block } from "../../core/blocks.js";
import type { Box } from "../../core/boxes.js";
import { boundariesOf, boxesOf, type Grid, partCounts, within } from "../../core/grid.js";
import { type Layout, layoutOfArray, stridedBufferAt } from "../../core/layouts.js";
import { at, lookUp, product } from "../../core/lists.js";
import {
  deserializeSource,
  type Source,
  type SourceReader,
  type StorageFormats,
} from "../../core/storage.js";
import type { RunScope, TaskContext } from "../../graph/task.js";
import type { InputDescription, PipelineDescription } from "./descriptions.js";
import {
  blocksInput,
  fixedInput,
  type OpenInput,
  type PieceGroup,
  positionsInput,
  sourceInput,
} from "./inputs.js";

/** Evaluates a pipeline over a box. Each target receives one of the program's outputs. */
export type Evaluate = (box: Box, targets: readonly Layout[]) => Promise<void>;

/** The blocks that a task is given for one input. */
export interface GivenBlocks {
  readonly boundaries: Boundaries;
  readonly blocks: readonly Block[];
}

/** A pipeline as one thread holds it for the length of a run: its compiled program, and a reader for each source. */
export class Pipeline {
  readonly #description: PipelineDescription;
  readonly #program: Program;
  readonly #sources = new Map<InputDescription, { source: Source; reader: SourceReader }>();
  /** What the addon is told of each input, besides the way to its cells. */
  readonly #nativeInputs: readonly Omit<NativeInput, "cells">[];

  constructor(
    description: PipelineDescription,
    scope: RunScope,
    formats: StorageFormats,
    groups?: GroupRange,
  ) {
    this.#description = description;
    this.#program = addon().compileProgram(description.program, groups);
    this.#nativeInputs = description.inputs.map(({ itemSize, isTransposed, views }) => ({
      itemSize,
      isTransposed,
      views: views.map(({ buffer, transform: { origin, axes, steps } }) => ({ buffer, origin, axes, steps })),
    }));
    for (const input of description.inputs) {
      if (input.origin.kind !== "source") continue;
      const source = deserializeSource(formats, input.origin.source);
      this.#sources.set(input, { source, reader: source.open(scope, input.origin.allowance) });
    }
  }

  /**
   * Readies the pipeline to evaluate boxes for one task. Its buffers come from the context's blocks.
   * @param given The blocks for each input that comes in blocks.
   */
  open(given: readonly GivenBlocks[], context: TaskContext): Evaluate {
    const { pieces, isCopy } = this.#description;
    const { inputs, calls } = this.#openInputs(given, context);
    return async (box, targets) => {
      const pieceGrid = within(pieces, box);
      if (isCopy && (await at(inputs, 0).copyTo?.(box, product(partCounts(pieceGrid)), at(targets, 0))))
        return;
      for (const part of boxesOf(calls ? within(calls, box) : pieceGrid)) {
        context.checkStop();
        const ofPart = within(pieceGrid, part);
        const group = { box: part, pieceCount: product(partCounts(ofPart)), whole: box };
        const bytesRead = await this.#call(inputs, group, ofPart, targets);
        context.io.bytesRead += bytesRead;
      }
    };
  }

  /** The inputs, and the groups of pieces that each call takes. Without groups, a call takes one piece. */
  #openInputs(
    given: readonly GivenBlocks[],
    context: TaskContext,
  ): { inputs: OpenInput[]; calls: Grid | undefined } {
    const descriptions = this.#description.inputs;
    const ofBlocks = new Map(
      descriptions
        .filter(({ origin }) => origin.kind === "blocks")
        .map((input, index) => {
          const { boundaries, blocks } = at(given, index);
          return [input, blocksInput(input, boundaries, blocks, context)];
        }),
    );
    const allowsCalls = [...ofBlocks.values()].every(({ allowsManyPieces }) => allowsManyPieces);
    const calls = allowsCalls ? this.#description.calls : undefined;
    const inputs = descriptions.map((input): OpenInput => {
      switch (input.origin.kind) {
        case "positions":
          return positionsInput;
        case "inline":
          return fixedInput(layoutOfArray(input.origin.array));
        case "blocks":
          return lookUp(ofBlocks, input);
        case "source":
          return sourceInput(input, lookUp(this.#sources, input), calls !== undefined, context);
      }
    });
    return { inputs, calls };
  }

  /**
   * Borrows the cells of each input in turn, and then has the addon run the pieces. It gives the bytes that it read.
   */
  async #call(
    inputs: readonly OpenInput[],
    group: PieceGroup,
    pieces: Grid,
    targets: readonly Layout[],
  ): Promise<number> {
    const { order, isCopy } = this.#description;
    const progress = new Float64Array(2);
    const borrowRest = async (borrowed: readonly NativeInput[]): Promise<void> => {
      const next = borrowed.length;
      if (next < inputs.length) {
        const input = at(this.#nativeInputs, next);
        return at(inputs, next).lend(group, (cells) => borrowRest([...borrowed, { ...input, cells }]));
      }
      const boundaries = pieces.map((axis) => boundariesOf(axis));
      const outputs = targets.map((target) => stridedBufferAt(target, group.box.start));
      addon().runPieces(this.#program, boundaries, order, borrowed, outputs, isCopy, progress);
    };
    await borrowRest([]);
    return at(progress, 1);
  }
}
