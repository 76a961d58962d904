// What a lazy array is made of. Nodes are plain, immutable data, and every public function is a short
// composition of these few kinds.
import type { Shape } from "../../core/boxes.js";
import type { DType } from "../../core/dtypes.js";
import type { StridedArray } from "../../core/ndarrays.js";
import type { Source } from "../../tiledb/source.js";
import type { WriteTarget } from "../../tiledb/writer.js";
import type { Cuts } from "./cuts.js";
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

export type Node =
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
