// Makes the nodes whose cells are known without reading anything: constants and positions.
import { denseStrides, type Shape } from "../../core/boxes.js";
import type { DType } from "../../core/dtypes.js";
import { product } from "../../core/lists.js";
import { encodeCells, type Scalar } from "../../core/scalars.js";
import type { Node } from "./nodes.js";
import { makeTransform, noAxis } from "./transform.js";
import { broadcast, view } from "./views.js";

/** A node whose every cell is `value`. If the dtype cannot hold the value, the error names `operation`. */
export function constant(operation: string, value: Scalar, dtype: DType, shape: Shape): Node {
  const bytes = encodeCells(operation, [value], dtype);
  return broadcast({ kind: "constant", shape: [], dtype, inputs: [], bytes }, shape);
}

/** A constant of our own, with the shape of `model` and by default its dtype. */
export const constantLike = (model: Node, value: Scalar, dtype = model.dtype): Node =>
  constant("constant", value, dtype, model.shape);

/** Zeros that stand for a node which has no cells, or whose inputs have none. The planner takes no other such node. */
export const emptyNode = (dtype: DType, shape: Shape): Node => constant("constant", 0, dtype, shape);

/** Each cell's row-major position among the cells that differ from it only along `axes`. */
export function positions(shape: Shape, axes: readonly number[]): Node {
  const lengths = shape.map((length, axis) => (axes.includes(axis) ? length : 1));
  const line: Node = { kind: "positions", shape: [product(lengths)], dtype: "int64", inputs: [] };
  const baseAxes = shape.map((_, axis) => (axes.includes(axis) ? 0 : noAxis));
  return view(line, makeTransform(shape, [0], baseAxes, denseStrides(lengths)));
}
