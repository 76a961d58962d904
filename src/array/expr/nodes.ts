// What a lazy array is made of. Nodes are plain, immutable data, and every public function is a short
// composition of these few kinds.
import type { Shape } from "../../core/boxes.js";
import type { DType } from "../../core/dtypes.js";
import type { StridedArray } from "../../core/ndarrays.js";
import type { Lazy } from "../../graph/lazy.js";
import type { Handle, Input } from "../../graph/task.js";
import type { Source } from "../../tiledb/source.js";
import type { WriteTarget } from "../../tiledb/writing/writer.js";
import type { Cuts } from "./cuts.js";
import type { Mapping } from "./mapping.js";
import type { Transform } from "./transform.js";

interface Base<Kind extends string, Inputs extends readonly Node[] = readonly Node[]> {
  readonly kind: Kind;
  readonly shape: Shape;
  readonly dtype: DType;
  readonly inputs: Inputs;
}

/** One cell, with no axes. */
export interface ConstantNode extends Base<"constant"> {
  readonly bytes: Uint8Array;
}

/** One int64 axis whose every cell holds its own position. Ranges and random numbers are made from it. */
export type PositionsNode = Base<"positions">;

export interface StoredNode extends Base<"stored"> {
  readonly source: Source;
}

/** Data on the calling thread. */
export interface MemoryNode extends Base<"memory"> {
  readonly array: StridedArray;
}

export interface ViewNode extends Base<"view", readonly [Node]> {
  readonly transform: Transform;
}

/** What a map does to each cell. */
export type Action =
  | { readonly kernel: string }
  /** The first input's bits, as another dtype. */
  | { readonly reinterpret: true }
  /** The first input, provided that the second is true; else the run fails with this message. */
  | { readonly unless: string };

/** A function of the cells at one position in each input. The inputs have the node's shape. */
export interface MapNode extends Base<"map"> {
  readonly action: Action;
}

/** Folds its first input along `axes`, which stay with length 1. A second input gives each cell's position. */
export interface ReduceNode extends Base<"reduce"> {
  readonly reducer: string;
  readonly axes: readonly number[];
}

/** Its input, computed once into blocks: those of `cuts` if given, else of the planner's choosing. */
export interface KeptNode extends Base<"kept", readonly [Node]> {
  readonly cuts: Cuts | undefined;
}

/** Writes each input to an attribute. It has no cells of its own, and is only ever a root. */
export interface WriteNode extends Base<"write"> {
  readonly target: WriteTarget;
}

/** Its inputs side by side. Together they fill it, and none overlaps another. */
export interface MosaicNode extends Base<"mosaic"> {
  readonly starts: readonly (readonly number[])[];
}

/** Its input's cells in row-major order, where each axis stands for this many neighbouring axes of the input. */
export interface MergedNode extends Base<"merged", readonly [Node]> {
  readonly counts: readonly number[];
}

/** Running totals along an axis. */
export interface ScanNode extends Base<"scan", readonly [Node]> {
  readonly reducer: string;
  readonly axis: number;
}

/** Its last input, stably ordered along the last axis by the uint64 keys of its first, from rank `first` on. */
export interface SortNode extends Base<"sort"> {
  readonly first: number;
}

/** For each uint64 key of its first input, the place where that would go in the second, a short sorted table. */
export interface SearchNode extends Base<"search", readonly [Node, Node]> {
  readonly side: "left" | "right";
}

/**
 * Cells of its first input. The others hold positions, one for each axis that is looked up. They have one
 * shape, which is the node's but for axes of length 1.
 */
export interface GatherNode extends Base<"gather"> {
  /** For each axis of the source, the axis of the node that runs along it, or `noAxis` if it is looked up. */
  readonly follows: readonly number[];
  /** Whether the positions are known to rise. */
  readonly isOrdered: boolean;
}

/** The cells of its first input where the second is true, in row-major order. */
export interface SelectNode extends Base<"select", readonly [Node, Node]> {
  /** For each of the inputs' row-major segments, how many cells those before it give, and then the total. */
  readonly offsets: readonly number[];
}

/**
 * A fold for each group. Its shape is the number of groups, and then that of the plain fold. Its inputs are
 * the fold's, then each cell's group, and then those labels again with length 1 on the axes that are not folded.
 */
export interface GroupedNode extends Base<"grouped"> {
  readonly reducer: string;
  readonly axes: readonly number[];
}

/** Matrix products. The inputs' axes are batch, rows, depth and batch, depth, columns; each may be several. */
export interface ProductNode extends Base<"product", readonly [Node, Node]> {
  readonly batchRank: number;
  readonly depthRank: number;
}

/** The blocks of a mapping from `origin` on. Its inputs are just what those need of the operands. */
export interface BlocksNode extends Base<"blocks"> {
  readonly mapping: Mapping;
  readonly origin: readonly number[];
}

/** A call that can only be made once something has been computed. Its inputs are the arrays among its arguments. */
export interface DeferredNode extends Base<"deferred"> {
  readonly call: DeferredCall;
  /** Which of the call's results it is, if there are several. */
  readonly member: string | undefined;
}

export interface DeferredCall {
  readonly name: string;
  /** Plain data, in which an `ArrayReference` stands for each array. */
  readonly parameters: readonly unknown[];
}

/** The length of a deferred node's axis, where that depends on the data. */
export const unknownLength = -1;

/** One block, which a delayed value gives. */
export interface DelayedNode extends Base<"delayed"> {
  readonly value: Lazy;
  readonly resultDType: DType;
  /** Rises with each such node, so it is higher than that of any which the value depends on. */
  readonly serial: number;
}

/** Blocks that an earlier run computed, in row-major order. */
export interface PersistedNode extends Base<"persisted"> {
  readonly store: { readonly cuts: Cuts; readonly handles: readonly Handle[] };
}

/** Blocks that the planner has made on the way to another node, in row-major order. */
export interface PlannedNode extends Base<"planned"> {
  readonly store: { readonly cuts: Cuts; readonly blocks: readonly Input[] };
}

export type Node =
  | BlocksNode
  | DelayedNode
  | PersistedNode
  | ConstantNode
  | PositionsNode
  | StoredNode
  | MemoryNode
  | ViewNode
  | MapNode
  | ReduceNode
  | GroupedNode
  | MosaicNode
  | MergedNode
  | ScanNode
  | SortNode
  | SearchNode
  | GatherNode
  | SelectNode
  | ProductNode
  | DeferredNode
  | PlannedNode
  | KeptNode
  | WriteNode;

export const inputsOf = (node: Node): readonly Node[] => node.inputs;

/** Whether a node is evaluated inside its consumer's program, rather than handed over in blocks. */
export function isFused({ kind }: Node): boolean {
  return (
    kind === "map" ||
    kind === "view" ||
    kind === "constant" ||
    kind === "positions" ||
    kind === "stored" ||
    kind === "memory"
  );
}

export function withInputs<N extends Node>(node: N, inputs: readonly Node[]): N {
  return inputs.every((input, index) => input === node.inputs[index]) ? node : { ...node, inputs };
}
