// Norms of vectors and matrices. Each takes the cells' absolute values, and keeps the reduced axes with length 1.
import { show, TilewiseError } from "../../../core/errors.js";
import { omit, pick } from "../../../core/lists.js";
import { isAbsent } from "../../../core/options.js";
import { castBits } from "../../expr/casts.js";
import { constantLike } from "../../expr/constants.js";
import type { Node } from "../../expr/nodes.js";
import { ops } from "../../expr/ops.js";
import { power } from "./arithmetic.js";
import { reduceAxes } from "./reductions.js";

function vectorNorm(sizes: Node, axes: readonly number[], ord: number): Node {
  // The largest of no sizes is 0, as their sum is.
  if (ord === Infinity) return reduceAxes(pick(sizes.shape, axes).includes(0) ? "sum" : "max", sizes, axes);
  if (ord === -Infinity) return reduceAxes("min", sizes, axes);
  if (ord === 0) return reduceAxes("sum", ops.notEqual(sizes, 0), axes, { dtype: sizes.dtype });
  const raised = (node: Node, exponent: number): Node => power(node, constantLike(node, exponent));
  const total = reduceAxes("sum", raised(castBits(sizes, "float64"), ord), axes);
  return castBits(ord === 2 ? ops.sqrt(total) : raised(total, 1 / ord), sizes.dtype);
}

/** The norm of the order that the user gave, over one axis or two. Without an order, any number of axes will do. */
export function normOfOrder(sizes: Node, axes: readonly number[], ord: unknown): Node {
  if (isAbsent(ord) || (ord === "fro" && axes.length === 2)) return vectorNorm(sizes, axes, 2);
  if (axes.length === 1 && typeof ord === "number" && !Number.isNaN(ord)) return vectorNorm(sizes, axes, ord);
  if (axes.length === 2 && typeof ord === "number" && [1, Infinity].includes(Math.abs(ord))) {
    // Order 1 is the largest sum of a column, and Infinity of a row. The negative orders are the smallest.
    const summed = Math.abs(ord) === 1 ? 0 : 1;
    return vectorNorm(vectorNorm(sizes, pick(axes, [summed]), 1), omit(axes, [summed]), ord * Infinity);
  }
  const problem = `there is no norm of order ${show(ord)} over ${axes.length} ${axes.length === 1 ? "axis" : "axes"}`;
  const remedy = 'One axis takes any number, and two take "fro", 1, -1, Infinity or -Infinity.';
  throw new TilewiseError("UNSUPPORTED", "norm", problem, { remedy });
}
