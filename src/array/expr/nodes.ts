// An expression is a graph of nodes. Nodes never change, and every public function is a short composition of the few
// kinds below. `x.slice("0:10").sum()` is a reduce node, over a view node, over a source node.
import type { Shape } from "../../core/boxes.js";
import type { DType, NumberDType, TypedArray } from "../../core/dtypes.js";
import { type Grid, stopOfAxis } from "../../core/grid.js";
import { type StridedArray, stridedOver } from "../../core/ndarrays.js";
import type { Sink, Source } from "../../core/storage.js";
import type { Lazy } from "../../graph/lazy.js";
import type { Handle, Input } from "../../graph/task.js";
import type { Routine } from "../routines/routine.js";
import type { BlockMapping } from "./block-mapping.js";
import type { Reducer } from "./reductions.js";
import type { Transform } from "./transform.js";

interface NodeBase<Kind extends string, Inputs extends readonly Node[] = readonly Node[]> {
  readonly kind: Kind;
  readonly shape: Shape;
  readonly dtype: DType;
  readonly inputs: Inputs;
}

/** One cell, with no axes. */
interface ConstantNode extends NodeBase<"constant"> {
  readonly bytes: Uint8Array;
}

/** One int64 axis whose every cell holds its own position. Ranges and random numbers are made from it. */
type PositionsNode = NodeBase<"positions">;

/** An array in storage. */
interface SourceNode extends NodeBase<"source"> {
  readonly source: Source;
}

/** An array in the calling thread's memory. */
export interface MemoryNode extends NodeBase<"memory"> {
  readonly array: StridedArray;
}

/** A slice, flip, transpose or broadcast of its input, which is called its base. */
export interface ViewNode extends NodeBase<"view", readonly [Node]> {
  readonly transform: Transform;
}

/** What a map node does to each cell. */
export type CellOperation =
  /** Calls the native loop of this name, for inputs that are stored as `type`. */
  | { readonly kind: "kernel"; readonly name: string; readonly type: NumberDType }
  /** Converts the input's value. */
  | { readonly kind: "cast"; readonly from: NumberDType; readonly to: NumberDType | "bool" }
  /** Takes the input's bits as they are, as a cell of the node's dtype. */
  | { readonly kind: "reinterpret" }
  /** Gives the first input, and fails the run with the message wherever the second input is false. */
  | { readonly kind: "check"; readonly message: string };

/** An elementwise function of its inputs, which have the node's shape. */
export interface MapNode extends NodeBase<"map"> {
  readonly operation: CellOperation;
}

/**
 * A reduction of its first input along `axes`, which stay with length 1. For a reducer that finds a position, a second
 * input gives each cell's position.
 */
export interface ReduceNode extends NodeBase<"reduce"> {
  readonly reducer: Reducer;
  readonly axes: readonly number[];
}

/** Its input, computed once into blocks: those of `grid` if there is one, else blocks of the planner's choosing. */
export interface MaterializedNode extends NodeBase<"materialized", readonly [Node]> {
  readonly grid: Grid | undefined;
}

/** A write of its inputs to a sink. It has no cells of its own, and is only ever the root of an expression. */
export interface WriteNode extends NodeBase<"write"> {
  readonly sink: Sink;
}

/** A call of a routine, such as a sort or a matrix product. The node's own cells are the routine's first output. */
export interface RoutineNode<Parameters = unknown> extends NodeBase<"routine"> {
  readonly routine: Routine<Parameters>;
  /** Plain data: numbers, bigints, booleans, text, and lists and objects of them. */
  readonly parameters: Parameters;
}

/** A further output of the routine node that is its input. */
export interface RoutineOutputNode extends NodeBase<"routineOutput", readonly [Node]> {
  /** Which output it is, counting the routine node's own cells as 0. */
  readonly output: number;
  /** How many leading axes it shares with the first output. A slice of those axes is the same slice of both. */
  readonly batchRank: number;
}

/** The blocks that a user's function gives, from position `origin` on. Its inputs are just what those blocks need. */
export interface MapBlocksNode extends NodeBase<"mapBlocks"> {
  readonly mapping: BlockMapping;
  readonly origin: readonly number[];
}

/** A call that can be made only once something has been computed. Its inputs are the arrays among its arguments. */
export interface DeferredNode extends NodeBase<"deferred"> {
  readonly call: DeferredCall;
  /** Which of the call's results the node is, if there are several. */
  readonly member: string | undefined;
}

export interface DeferredCall {
  /** The name of the public function. */
  readonly name: string;
  /** The arguments as plain data, in which an `ArrayReference` stands for each array. */
  readonly parameters: readonly unknown[];
}

/** The length of a deferred node's axis, where that depends on the data. */
export const unknownLength = -1;

/** One block, which a delayed value gives. */
export interface DelayedNode extends NodeBase<"delayed"> {
  readonly value: Lazy;
  readonly resultDType: DType;
  /** A number from `nextSerial`. It is higher than that of any delayed node that the value depends on. */
  readonly serial: number;
}

/** Blocks in row-major order, and their grid. */
export interface BlockStore<Block extends Input> {
  readonly grid: Grid;
  readonly blocks: readonly Block[];
}

/** Blocks that an earlier run computed. */
export interface PersistedNode extends NodeBase<"persisted"> {
  readonly store: BlockStore<Handle>;
}

/** Blocks that have been planned already, such as the partial products of a matrix product. */
interface PlannedNode extends NodeBase<"planned"> {
  readonly store: BlockStore<Input>;
  /** A number from `nextSerial`, since the blocks may depend on any delayed value that was made before them. */
  readonly serial: number;
}

export type Node =
  | ConstantNode
  | PositionsNode
  | SourceNode
  | MemoryNode
  | DelayedNode
  | PersistedNode
  | PlannedNode
  | ViewNode
  | MapNode
  | ReduceNode
  | MaterializedNode
  | WriteNode
  | RoutineNode
  | RoutineOutputNode
  | MapBlocksNode
  | DeferredNode;

/** A node, and the position of its first cell in a larger array. */
export interface PlacedNode {
  readonly node: Node;
  readonly start: readonly number[];
}

/** The parts of a node that is just other nodes side by side. A part covers those before it. */
export const partsOf = (node: Node): readonly PlacedNode[] | undefined =>
  node.kind === "routine" ? node.routine.parts?.(node) : undefined;

export const inputsOf = (node: Node): readonly Node[] => node.inputs;

export const hasCells = ({ shape }: Pick<Node, "shape">): boolean => !shape.includes(0);

/** The base of a view, or any other node itself. */
export const baseOf = (node: Node): Node => (node.kind === "view" ? node.inputs[0] : node);

const fusedKinds = new Set<Node["kind"]>(["map", "view", "constant", "positions", "source", "memory"]);

/** Whether a node is evaluated inside its consumer's program, rather than handed over in blocks. */
export const isFused = ({ kind }: Node): boolean => fusedKinds.has(kind);

/** The node with other inputs, or the node itself if they are the same. */
export function withInputs<N extends Node>(node: N, inputs: readonly Node[]): N {
  return inputs.every((input, index) => input === node.inputs[index]) ? node : { ...node, inputs };
}

export function materialize(node: Node, grid?: Grid): MaterializedNode {
  return { kind: "materialized", shape: node.shape, dtype: node.dtype, inputs: [node], grid };
}

/** A node of one axis over cells of our own, which must not change. */
export function memoryNode(dtype: DType, cells: TypedArray): Node {
  return {
    kind: "memory",
    shape: [cells.length],
    dtype,
    inputs: [],
    array: stridedOver(cells, [cells.length]),
  };
}

export function plannedNode(dtype: DType, store: BlockStore<Input>): Node {
  return {
    kind: "planned",
    shape: store.grid.map(stopOfAxis),
    dtype,
    inputs: [],
    store,
    serial: nextSerial(),
  };
}

let lastSerial = 0;

export function nextSerial(): number {
  lastSerial += 1;
  return lastSerial;
}
