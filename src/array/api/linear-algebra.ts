// Matrix products, diagonals and norms.
import { variadic } from "../../core/calls.js";
import type { DType } from "../../core/dtypes.js";
import { invalid, TilewiseError } from "../../core/errors.js";
import { isList, omit, pick, range, sameItems } from "../../core/lists.js";
import { mostAxes } from "../../core/ndarrays.js";
import { checkInteger, checkOptions, isAbsent } from "../../core/options.js";
import { meanDType } from "../../core/promotion.js";
import { formatShape } from "../../core/sizes.js";
import { arrayFunction } from "../deferred/array-function.js";
import { unlessSameShapes } from "../deferred/length-conflicts.js";
import { castBits } from "../expr/casts.js";
import type { Node } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { Common, CommonOf, MeanOf, Operand, SumOf } from "../result-types.js";
import { ravelNode } from "../routines/reshape.js";
import { batchLabels, contract, type Label, type Term } from "./compositions/contraction.js";
import { diagonalFrom, type DiagonalOptions } from "./compositions/diagonals.js";
import { parseSubscripts } from "./compositions/einsum.js";
import { normOfOrder } from "./compositions/norms.js";
import { reduceArray, type ReduceOptions } from "./compositions/reductions.js";
import { type Axes, type AxisOptions, readArguments } from "./support/arguments.js";
import { checkAxes, checkAxis, checkRank, shapeError } from "./support/axes.js";
import { refuseTimes } from "./support/casting.js";
import { asDeclared, chunked, ofDType, reducedArray } from "./support/results.js";
import { toLazyArray, toNode } from "./support/to-array.js";

/** The signature of a product of two arrays. */
type Product<Rest extends unknown[] = []> = <const A extends Operand, const B extends Operand>(
  x: A,
  y: B,
  ...rest: Rest
) => LazyArray<Common<A, B>>;

/** Refuses two arrays whose axes to sum over differ in length. */
function checkDepths(
  operation: string,
  left: Node,
  right: Node,
  leftAxes: readonly number[],
  rightAxes: readonly number[],
): void {
  const first = pick(left.shape, leftAxes);
  const second = pick(right.shape, rightAxes);
  if (sameItems(first, second)) return;
  const problem = `shapes ${formatShape(left.shape)} and ${formatShape(right.shape)} do not fit: the axes to sum over have lengths ${first.join(", ")} and ${second.join(", ")}`;
  throw unlessSameShapes([first, second], shapeError(operation, problem, [left.shape, right.shape]));
}

/**
 * Matrix products over the last two axes; the others broadcast.
 * @differs Floats are added in another order, so the last digits may differ.
 */
export const matmul = arrayFunction<Product>("matmul", (x, y) => {
  const left = toNode("matmul", x);
  const right = toNode("matmul", y);
  for (const node of [left, right]) checkRank("matmul", "each array", node, 1);
  const leftRank = left.shape.length;
  const rightRank = right.shape.length;
  checkDepths("matmul", left, right, [leftRank - 1], [Math.max(0, rightRank - 2)]);
  const rows = leftRank > 1 ? ["row"] : [];
  const columns = rightRank > 1 ? ["column"] : [];
  const terms = [
    { node: left, labels: [...batchLabels(leftRank - 2), ...rows, "depth"] },
    { node: right, labels: [...batchLabels(rightRank - 2), "depth", ...columns] },
  ];
  const output = [...batchLabels(Math.max(leftRank, rightRank) - 2), ...rows, ...columns];
  return asDeclared(chunked(contract("matmul", terms, output)));
});

/** Sums products over pairs of axes. The result has the other axes of `left`, and then those of `right`. */
function sumOverPairs(
  operation: string,
  left: Node,
  right: Node,
  leftAxes: readonly number[],
  rightAxes: readonly number[],
): LazyArray {
  checkDepths(operation, left, right, leftAxes, rightAxes);
  const first = range(left.shape.length);
  const second = right.shape.map((_, axis) => leftAxes[rightAxes.indexOf(axis)] ?? first.length + axis);
  const terms = [
    { node: left, labels: first },
    { node: right, labels: second },
  ];
  return chunked(contract(operation, terms, [...omit(first, leftAxes), ...omit(second, rightAxes)]));
}

type Pairs = number | readonly [Axes, Axes];

/** Sums products over pairs of axes: two lists of them, or a number of last and first ones, by default 2. */
export const tensordot = arrayFunction<Product<[axes?: Pairs | { readonly axes?: Pairs | undefined }]>>(
  "tensordot",
  (x, y, ...rest) => {
    const operation = "tensordot";
    const left = toNode(operation, x);
    const right = toNode(operation, y);
    const { axes = 2 } = readArguments(operation, rest, ["axes"]);
    const count = isList(axes) ? 0 : Math.min(checkInteger(operation, "axes", axes, 0), mostAxes + 1);
    const [first, second, extra] = isList(axes) ? axes : [batchLabels(count), range(count)];
    if (isAbsent(first) || isAbsent(second) || extra !== undefined)
      throw invalid(operation, "axes", "a number, or two lists of axes", axes);
    const leftAxes = checkAxes(operation, first, left.shape.length);
    const rightAxes = checkAxes(operation, second, right.shape.length);
    return asDeclared(sumOverPairs(operation, left, right, leftAxes, rightAxes));
  },
  variadic,
);

/** Sums products over the last axis of `x` and the last but one of `y`. */
export const dot = arrayFunction<Product>("dot", (x, y) => {
  const left = toNode("dot", x);
  const right = toNode("dot", y);
  if (left.shape.length === 0 || right.shape.length === 0)
    return asDeclared(sumOverPairs("dot", left, right, [], []));
  return asDeclared(
    sumOverPairs("dot", left, right, [left.shape.length - 1], [Math.max(0, right.shape.length - 2)]),
  );
});

/** The product of each cell of `x` with each of `y`, as a matrix. */
export const outer = arrayFunction<Product>("outer", (x, y) =>
  asDeclared(sumOverPairs("outer", ravelNode(toNode("outer", x)), ravelNode(toNode("outer", y)), [], [])),
);

/** Dot products along an axis, by default the last; the others broadcast. */
export const vecdot = arrayFunction<Product<[options?: AxisOptions]>>("vecdot", (x, y, options) => {
  const axis = checkOptions("vecdot", options, ["axis"]).axis ?? -1;
  const termOf = (value: unknown): Term => {
    const node = toNode("vecdot", value);
    const labels: Label[] = batchLabels(node.shape.length - 1);
    return { node, labels: labels.toSpliced(checkAxis("vecdot", axis, node.shape.length), 0, "depth") };
  };
  const left = termOf(x);
  const right = termOf(y);
  checkDepths(
    "vecdot",
    left.node,
    right.node,
    [left.labels.indexOf("depth")],
    [right.labels.indexOf("depth")],
  );
  const output = batchLabels(Math.max(left.labels.length, right.labels.length) - 1);
  return asDeclared(chunked(contract("vecdot", [left, right], output)));
});

/**
 * The most arrays that `einsum` takes. Choosing the order of their products takes time that grows steeply with their
 * number.
 */
const mostEinsumOperands = 32;

/**
 * Sums of products in Einstein's notation, such as `"ij,jk->ik"`, as a chain of matrix products.
 * @differs It takes subscripts as text only, and no options.
 */
export const einsum = arrayFunction(
  "einsum",
  <const Arrays extends readonly Operand[]>(
    subscripts: string,
    ...arrays: Arrays
  ): LazyArray<CommonOf<Arrays>> => {
    if (arrays.length > mostEinsumOperands)
      throw new TilewiseError("TOO_LARGE", "einsum", `it takes at most ${mostEinsumOperands} arrays`);
    const { terms, output } = parseSubscripts(
      subscripts,
      arrays.map((array) => toNode("einsum", array)),
    );
    return asDeclared(chunked(contract("einsum", terms, output)));
  },
  { ...variadic, thirdMayBeList: true },
);

/** The cells on a diagonal of two axes, by default the first two, as a new last axis. */
export const diagonal = arrayFunction(
  "diagonal",
  <D extends DType>(x: LazyArray<D>, ...rest: [offset?: number | bigint | DiagonalOptions]): LazyArray<D> => {
    const given = readArguments("diagonal", rest, ["offset"], ["axis1", "axis2"]);
    const array = toLazyArray("diagonal", x);
    return ofDType(array.dtype, diagonalFrom("diagonal", array, given));
  },
  variadic,
);

/** The sum along a diagonal of two axes, by default the first two. */
export const trace = arrayFunction(
  "trace",
  <D extends DType, To extends DType = SumOf<D>>(
    x: LazyArray<D>,
    ...rest: [offset?: number | bigint | (DiagonalOptions & { readonly dtype?: To | undefined })]
  ): LazyArray<NoInfer<To>> => {
    const { dtype, ...where } = readArguments("trace", rest, ["offset"], ["axis1", "axis2", "dtype"]);
    return asDeclared(
      reduceArray("sum", diagonalFrom("trace", x, where), { axis: -1, dtype: dtype as To | undefined }),
    );
  },
  variadic,
);

interface NormOptions extends ReduceOptions {
  /** Default: the square root of the sum of squares. */
  readonly ord?: number | "fro" | undefined;
}

/**
 * The norm of vectors along one axis, or of matrices along two.
 * @differs Matrix norms that need singular values are refused.
 */
export const norm = arrayFunction(
  "norm",
  <D extends DType>(
    x: LazyArray<D>,
    ...rest: [options?: NormOptions] | [ord: number | "fro", options?: ReduceOptions]
  ): LazyArray<MeanOf<D>> => {
    const array = toLazyArray("norm", x);
    const { ord, axis, keepdims } = readArguments("norm", rest, ["ord"], ["axis", "keepdims"]);
    refuseTimes("norm", array);
    const axes = checkAxes("norm", axis, array.ndim);
    const sizes = ops.abs(castBits(nodeOf(array), meanDType(array.dtype)));
    return asDeclared(reducedArray("norm", normOfOrder(sizes, axes, ord), array, axes, keepdims));
  },
  variadic,
);
