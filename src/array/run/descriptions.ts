// What the planner tells workers. All of it is structured-clone data.
import type { Instruction } from "../../core/addon-types.js";
import { boundingBox, type Box } from "../../core/boxes.js";
import type { DType } from "../../core/dtypes.js";
import type { StridedArray } from "../../core/ndarrays.js";
import type { Source } from "../../tiledb/source.js";
import type { WriteTarget } from "../../tiledb/writing/writer.js";
import type { Cuts, Ruler } from "../expr/cuts.js";
import { sourceBox, type Transform } from "../expr/transform.js";

export interface FeedView {
  /** The number by which the program knows it. */
  readonly span: number;
  readonly transform: Transform;
  /** Whether it runs across the grain of its memory, and so is best transposed before the program starts. */
  readonly isTurned?: boolean;
}

export type Supply =
  | { readonly kind: "stored"; readonly source: Source }
  | { readonly kind: "blocks" }
  | { readonly kind: "inline"; readonly array: StridedArray }
  | { readonly kind: "positions" };

/** Views of one source that lie so close together that one read serves them all. */
export interface FeedDescription {
  readonly supply: Supply;
  readonly itemSize: number;
  readonly views: readonly FeedView[];
  /** Whether all that a task needs of it can be held at once. */
  readonly isSmall: boolean;
  /** Parts of several pieces, each to be read in one go. */
  readonly readAhead?: readonly Ruler[] | undefined;
}

/** The part of a feed's source that a box of the stage needs. */
export function hullOf({ views }: { readonly views: readonly FeedView[] }, box: Box): Box {
  return views.map(({ transform }) => sourceBox(transform, box)).reduce(boundingBox);
}

/** Feeds and the program that reads them. Its spans are the feeds' views, then one for each target. */
export interface PipelineDescription {
  readonly feeds: readonly FeedDescription[];
  readonly program: readonly Instruction[];
  readonly pieces: readonly Ruler[];
  /** Runs of pieces that the addon can take in one call each, where the feeds allow that. */
  readonly scans: readonly Ruler[] | undefined;
  /** Whether all it does is to store a box of its one feed, which can then put the cells in the target itself. */
  readonly isPlainCopy: boolean;
  /** The axes from slowest to fastest, as the program walks them. */
  readonly order: readonly number[];
}

/** For each feed of blocks, the grid of those that a task gets. They are its inputs, in row-major order. */
export type Binding = readonly Cuts[];

export interface Reduction {
  readonly reducer: string;
  readonly itemSize: number;
  /** The order of the axes in its state, which is the program's. */
  readonly order: readonly number[];
}

export type SinkDescription =
  /** A block that is a value too can be a user's argument. */
  | { readonly kind: "block"; readonly dtype: DType; readonly isValue: boolean }
  | {
      readonly kind: "fold";
      readonly reduction: Reduction;
      readonly axes: readonly number[];
      readonly isFinal: boolean;
    }
  | { readonly kind: "write"; readonly target: WriteTarget };

export interface StagePayload {
  readonly pipeline: PipelineDescription;
  readonly sinks: readonly SinkDescription[];
  /** The parts of a region that each become a fragment. */
  readonly bands: readonly Ruler[];
}

export interface StageArgument {
  readonly region: Box;
  readonly binding: Binding;
}

export interface CombineArgument {
  /** The shape of the result, if these are the last states to merge. */
  readonly finalShape: readonly number[] | undefined;
}
