// What the planner tells workers about a stage and its tasks. All of it is structured-clone data.
import type { Boundaries, Instruction } from "../../core/addon-types.js";
import type { Box } from "../../core/boxes.js";
import type { Grid } from "../../core/grid.js";
import { at } from "../../core/lists.js";
import type { StridedArray } from "../../core/ndarrays.js";
import type { ReadAllowance, SerializedStorage } from "../../core/storage.js";
import { baseBoxOfViews, type Transform } from "../expr/transform.js";

/** One view that a program loads. */
export interface InputView {
  /** The number of the buffer by which the program knows the view. */
  readonly buffer: number;
  readonly transform: Transform;
}

/** Where the cells of an input come from. */
export type InputOrigin =
  | { readonly kind: "source"; readonly source: SerializedStorage; readonly allowance: ReadAllowance }
  /** Blocks of an earlier stage, which are among the task's inputs. */
  | { readonly kind: "blocks" }
  | { readonly kind: "inline"; readonly array: StridedArray }
  | { readonly kind: "positions" };

/** Some views of one array that lie so close together that one read serves them all. */
export interface InputDescription {
  readonly origin: InputOrigin;
  readonly itemSize: number;
  readonly views: readonly InputView[];
  /** Whether the program's fastest axis is a slow one in the array, so that each piece is best transposed first. */
  readonly isTransposed: boolean;
  /** Whether all that a task needs of the array can be held at once. */
  readonly isSmall: boolean;
  /** For a remote source, the groups of pieces that are each read in one go. */
  readonly readAhead: Grid | undefined;
}

/** The bounding box of what a box of the stage needs of an input's array. */
export function inputBox({ views }: { readonly views: readonly InputView[] }, box: Box): Box {
  const origins = views.map(({ transform }) => transform.origin);
  return baseBoxOfViews(at(views, 0).transform, origins, box);
}

/** Inputs, and the program that reads them. The program's buffers are the inputs' views, and then its outputs. */
export interface PipelineDescription {
  readonly inputs: readonly InputDescription[];
  readonly program: readonly Instruction[];
  /** The size of a cell of each output. */
  readonly outputSizes: readonly number[];
  readonly pieces: Grid;
  /** The groups of pieces that the addon takes in one call, if it can read every source itself. */
  readonly calls: Grid | undefined;
  /** Whether the program only stores a row-major box of its one input, whose cells can so go straight to the output. */
  readonly isCopy: boolean;
  /** The axes from slowest to fastest, as the program walks them. */
  readonly order: readonly number[];
}

export interface StagePayload<Details = unknown> {
  readonly details: Details;
  readonly pipelines: readonly PipelineDescription[];
}

/** A box over which a task evaluates one of its stage's pipelines. */
export interface Read {
  /** The index of the pipeline among the stage's. */
  readonly pipeline: number;
  readonly box: Box;
}

export interface BoundRead extends Read {
  /** For each input that comes in blocks, the boundaries of the blocks that the task is given for this read. */
  readonly blockBoundaries: readonly Boundaries[];
}

/**
 * The argument of a stage's task. The task's inputs are the handler's own, and then the blocks for each read in turn.
 */
export interface StageArgument {
  readonly argument: unknown;
  readonly reads: readonly BoundRead[];
}
