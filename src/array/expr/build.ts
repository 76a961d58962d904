// Makes nodes. The callers have checked the user's arguments.
import { denseStrides, type Shape } from "../../core/boxes.js";
import { type DType, storageOf } from "../../core/dtypes.js";
import { at, product, range, sameItems } from "../../core/lists.js";
import { encodeCells, type Scalar } from "../../core/scalars.js";
import type { Cuts } from "./cuts.js";
import type { Action, KeptNode, Node, ReduceNode } from "./nodes.js";
import {
  axesTransform,
  boxTransform,
  compose,
  isIdentity,
  makeTransform,
  noAxis,
  type Transform,
} from "./transform.js";

export function view(node: Node, transform: Transform): Node {
  const [source, whole] =
    node.kind === "view" ? [node.inputs[0], compose(node.transform, transform)] : [node, transform];
  if (isIdentity(whole, source.shape)) return source;
  return { kind: "view", shape: whole.shape, dtype: node.dtype, inputs: [source], transform: whole };
}

export function broadcast(node: Node, shape: Shape): Node {
  if (sameItems(node.shape, shape)) return node;
  const added = shape.length - node.shape.length;
  const axes = shape.map((_, axis) =>
    axis >= added && node.shape[axis - added] !== 1 ? axis - added : noAxis,
  );
  return view(node, axesTransform(shape, node.shape.length, axes));
}

/** A view whose axes are the given ones of `node`; `noAxis` adds one of length 1. */
export function pickAxes(node: Node, axes: readonly number[]): Node {
  return view(
    node,
    axesTransform(
      axes.map((axis) => node.shape[axis] ?? 1),
      node.shape.length,
      axes,
    ),
  );
}

export function constant(operation: string, value: Scalar, dtype: DType, shape: Shape): Node {
  return broadcast(
    { kind: "constant", shape: [], dtype, inputs: [], bytes: encodeCells(operation, [value], dtype) },
    shape,
  );
}

/** A constant of our own, with the shape and dtype of `model`. */
export const like = (model: Node, value: Scalar, dtype = model.dtype): Node =>
  constant("constant", value, dtype, model.shape);

/** Each cell's row-major position among the cells that differ from it only along `axes`. */
export function positions(shape: Shape, axes: readonly number[]): Node {
  const lengths = shape.map((length, axis) => (axes.includes(axis) ? length : 1));
  const line: Node = { kind: "positions", shape: [product(lengths)], dtype: "int64", inputs: [] };
  return view(
    line,
    makeTransform(
      shape,
      [0],
      shape.map((_, axis) => (axes.includes(axis) ? 0 : noAxis)),
      denseStrides(lengths),
    ),
  );
}

export function map(action: Action, dtype: DType, inputs: readonly Node[]): Node {
  return { kind: "map", shape: at(inputs, 0).shape, dtype, inputs, action };
}

/** Applies a native loop to inputs of one dtype, giving that dtype. */
export function apply(loop: string, ...inputs: Node[]): Node {
  const { dtype } = at(inputs, 0);
  return map({ kernel: `${loop}:${storageOf(dtype)}` }, dtype, inputs);
}

/** The native loops that compare. The other comparisons swap their operands. */
export type Relation = "equal" | "notEqual" | "less" | "lessEqual";

/** Applies a native loop that gives booleans. */
export function test(loop: string, ...inputs: Node[]): Node {
  return map({ kernel: `${loop}:${storageOf(at(inputs, 0).dtype)}` }, "bool", inputs);
}

export function choose(condition: Node, whenTrue: Node, whenFalse: Node): Node {
  return map({ kernel: `where:${storageOf(whenTrue.dtype)}` }, whenTrue.dtype, [
    condition,
    whenTrue,
    whenFalse,
  ]);
}

export const not = (flags: Node): Node => test("equal", flags, like(flags, false));
export const and = (first: Node, second: Node): Node => apply("bitwiseAnd", first, second);
export const or = (first: Node, second: Node): Node => apply("bitwiseOr", first, second);

export function reinterpret(node: Node, dtype: DType): Node {
  return node.dtype === dtype ? node : map({ reinterpret: true }, dtype, [node]);
}

/** `node`, but computing any cell where `condition` is false fails the run. */
export function guard(node: Node, condition: Node, message: string): Node {
  return map({ unless: message }, node.dtype, [node, condition]);
}

/** Converts as C does, taking times for their int64 counts. */
export function castBits(node: Node, dtype: DType): Node {
  const [from, to] = [storageOf(node.dtype), storageOf(dtype)];
  if (node.dtype === dtype) return node;
  if (dtype === "bool") return map({ kernel: `bool:${from}` }, dtype, [node]);
  return from === to ? reinterpret(node, dtype) : map({ kernel: `${to}:${from}` }, dtype, [node]);
}

/** A node whose cells come from outside. Our loops take a boolean to be 0 or 1, and others may give any byte. */
export function foreignCells(dtype: DType, make: (dtype: DType) => Node): Node {
  return castBits(make(dtype === "bool" ? "uint8" : dtype), dtype);
}

/** What a native reduction finds as the position of no cell. Among equal values, any other position wins. */
export const nowhere = 2n ** 63n - 1n;

/**
 * A native reduction of a node with cells. The reduced axes stay, with length 1. One that finds a position gives
 * `nowhere` for that of a cell where `isSkipped` is true.
 */
export function fold(reducer: string, node: Node, axes: readonly number[], isSkipped?: Node): ReduceNode {
  const findsPosition = reducer.startsWith("arg");
  const placesOfCells = (): Node => {
    const places = positions(node.shape, axes);
    return isSkipped ? choose(isSkipped, like(places, nowhere), places) : places;
  };
  return {
    kind: "reduce",
    shape: node.shape.map((length, axis) => (axes.includes(axis) ? 1 : length)),
    dtype: findsPosition ? "int64" : node.dtype,
    inputs: findsPosition ? [node, placesOfCells()] : [node],
    reducer: `${reducer}:${storageOf(node.dtype)}`,
    axes,
  };
}

export function keep(node: Node, cuts?: Cuts): KeptNode {
  return { kind: "kept", shape: node.shape, dtype: node.dtype, inputs: [node], cuts };
}

/** What stands for a node that has no cells, or whose inputs have none. No other kind may be planned then. */
export const blank = (dtype: DType, shape: Shape): Node => constant("constant", 0, dtype, shape);

export const hasCells = ({ shape }: Pick<Node, "shape">): boolean => !shape.includes(0);

/** A view of `length` cells along one axis, taken every `step` from `start` on. */
export function along(node: Node, axis: number, start: number, length: number, step = 1): Node {
  const box = { start: node.shape.map(() => 0).with(axis, start), shape: node.shape.with(axis, length) };
  return view(node, boxTransform(box, node.shape.map(() => 1).with(axis, step)));
}

export const flipped = (node: Node, axis: number): Node =>
  along(node, axis, Math.max(0, at(node.shape, axis) - 1), at(node.shape, axis), -1);

/** A view in which one axis has moved to another place. */
export const moved = (node: Node, from: number, to: number): Node =>
  pickAxes(node, range(node.shape.length).toSpliced(from, 1).toSpliced(to, 0, from));

/** Applies a native loop to a node and a second operand, which may be a constant. */
const withOperand =
  (loop: string) =>
  (node: Node, other: Node | number | bigint): Node =>
    apply(loop, node, typeof other === "object" ? other : like(node, other));

export const plus = withOperand("add");
export const minus = withOperand("subtract");
export const times = withOperand("multiply");
export const over = withOperand("divide");
export const wholeOver = withOperand("floorDivide");
export const modulo = withOperand("remainder");
export const atLeast = withOperand("maximum");
export const atMost = withOperand("minimum");

export const isBelow = (node: Node, limit: Node | number | bigint): Node =>
  test("less", node, typeof limit === "object" ? limit : like(node, limit));
