// What a lazy array is made of. Nodes are plain, immutable data, and every public function is a short
// composition of these few kinds.
import type { Shape } from "../../core/boxes.js";
import type { DType } from "../../core/dtypes.js";
import type { StridedArray } from "../../core/ndarrays.js";
import type { Source } from "../../tiledb/source.js";
import type { WriteTarget } from "../../tiledb/writing/writer.js";
import type { Cuts } from "./cuts.js";
import type { Transform } from "./transform.js";
import type { Lazy } from "../../graph/lazy.js";
import type { Handle } from "../../graph/task.js";
import type { UserFunction } from "../../scheduler/travel/callables.js";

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

/** How a user's function is laid over its operands. These cuts keep the parts that have no cells. */
export interface Mapping {
  readonly task: UserFunction;
  /** The blocks of the operands together. */
  readonly cuts: Cuts;
  readonly operandCuts: readonly Cuts[];
  readonly resultCuts: Cuts;
  /** For each axis of `cuts`, the axis of the result that it becomes, unless it is dropped. */
  readonly resultAxes: readonly (number | undefined)[];
  readonly resultDType: DType;
}

export interface BlocksNode extends Base<"blocks"> {
  readonly mapping: Mapping;
}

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
