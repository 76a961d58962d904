// Diagonals and triangles.
import type { Shape } from "../../core/boxes.js";
import { publicFunction, variadic } from "../../core/calls.js";
import type { DType } from "../../core/dtypes.js";
import { at, omit, pick, range } from "../../core/lists.js";
import { checkShape } from "../../core/ndarrays.js";
import { checkReach } from "../../core/options.js";
import { arrayFunction } from "../deferred/lifting.js";
import { castBits } from "../expr/casts.js";
import { constant, constantLike, emptyNode, positions } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import { noAxis } from "../expr/transform.js";
import { broadcast, pickAxes, sliceAxis } from "../expr/views.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { SumOf } from "../result-types.js";
import { concatNodes } from "../routines/concatenate.js";
import { chunked, derived, readArguments } from "./arguments.js";
import { toLazyArray, toNode } from "./asarray.js";
import { checkAxes, checkRank } from "./axes.js";
import { diagonalOf } from "./contracting.js";
import { create, type CreationOptions } from "./creation.js";

/** How far each cell is above the main diagonal of the last two axes. */
const heightIn = (shape: Shape): Node =>
  ops.subtract(positions(shape, [shape.length - 1]), positions(shape, [shape.length - 2]));

const isOnDiagonal = (shape: Shape, height: number): Node =>
  ops.equal(heightIn(shape), constant("diag", height, "int64", shape));

/** Which diagonal: 0 is the main one, and those above it count up. */
type Height = [k?: number | bigint | { readonly k?: number | bigint | undefined }];

const heightFrom = (operation: string, rest: readonly unknown[]): number =>
  checkReach(operation, "k", readArguments(operation, rest, ["k"]).k ?? 0);

type EyeOptions<D extends DType> = CreationOptions<D> & { readonly k?: number | bigint | undefined };

/** Ones on a diagonal, and zeros elsewhere. */
export const eye = publicFunction(
  "eye",
  <D extends DType = "float64">(
    rows: number,
    ...rest: [options?: EyeOptions<D>] | [columns: number | null | undefined, options?: EyeOptions<D>]
  ): LazyArray<NoInfer<D>> => {
    const { columns, k = 0, ...options } = readArguments("eye", rest, ["columns"], ["k", "dtype", "chunks"]);
    const ones = isOnDiagonal(checkShape("eye", [rows, columns ?? rows]), checkReach("eye", "k", k));
    return create("eye", options as CreationOptions, "float64", (dtype) => castBits(ones, dtype));
  },
  variadic,
);

function triangle(
  name: string,
  keepsLower: boolean,
): <D extends DType>(x: LazyArray<D>, ...rest: Height) => LazyArray<D> {
  return arrayFunction(
    name,
    (x: unknown, ...rest: Height): LazyArray<never> => {
      const array = toLazyArray(name, x);
      checkRank(name, "the array", array, 1);
      const node = broadcast(nodeOf(array), array.ndim === 1 ? [array.size, array.size] : array.shape);
      const isLower = ops.less(heightIn(node.shape), heightFrom(name, rest) + (keepsLower ? 1 : 0));
      return derived(
        keepsLower
          ? ops.where(isLower, node, constantLike(node, 0))
          : ops.where(isLower, constantLike(node, 0), node),
        array,
      );
    },
    variadic,
  );
}

/** Zeros above a diagonal. */
export const tril = triangle("tril", true);
/** Zeros below a diagonal. */
export const triu = triangle("triu", false);

export interface DiagonalOptions {
  /** Which diagonal: 0 is the main one, and those above it count up. */
  readonly offset?: number | bigint | undefined;
  readonly axis1?: number | undefined;
  readonly axis2?: number | undefined;
}

function diagonalFrom(
  operation: string,
  x: unknown,
  { offset = 0, axis1 = 0, axis2 = 1 }: Partial<Record<keyof DiagonalOptions, unknown>>,
): LazyArray<never> {
  const node = toNode(operation, x);
  checkRank(operation, "the array", node, 2);
  const axes = checkAxes(operation, [axis1, axis2], node.shape.length);
  const height = checkReach(operation, "the offset", offset);
  const skipped = pick(node.shape, axes).map((length, place) =>
    Math.min(length, Math.max(0, place === 0 ? -height : height)),
  );
  const length = Math.max(
    0,
    Math.min(...axes.map((axis, place) => at(node.shape, axis) - at(skipped, place))),
  );
  const square = axes.reduce((cut, axis, place) => sliceAxis(cut, axis, at(skipped, place), length), node);
  const others = omit(range(node.shape.length), axes);
  return chunked(
    diagonalOf({ node: pickAxes(square, [...others, ...axes]), labels: [...others, "diagonal", "diagonal"] })
      .node,
  );
}

/** The cells on a diagonal of two axes, by default the first two, as a new last axis. */
export const diagonal = arrayFunction(
  "diagonal",
  <D extends DType>(x: LazyArray<D>, ...rest: [offset?: number | bigint | DiagonalOptions]): LazyArray<D> =>
    diagonalFrom("diagonal", x, readArguments("diagonal", rest, ["offset"], ["axis1", "axis2"])),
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
    return diagonalFrom("trace", x, where).sum({ axis: -1, dtype: dtype as To | undefined });
  },
  variadic,
);

/** A matrix with a vector on its diagonal, or the diagonal of a matrix. */
export const diag = arrayFunction(
  "diag",
  <D extends DType>(x: LazyArray<D>, ...rest: Height): LazyArray<D> => {
    const [node, offset] = [toNode("diag", x), heightFrom("diag", rest)];
    checkRank("diag", "the array", node, 1, 2);
    if (node.shape.length === 2) return diagonalFrom("diag", x, { offset });
    const line = concatNodes([node, emptyNode(node.dtype, [Math.abs(offset)])], 0);
    const shape = checkShape("diag", [...line.shape, ...line.shape]);
    const spread = broadcast(pickAxes(line, offset >= 0 ? [0, noAxis] : [noAxis, 0]), shape);
    return chunked(ops.where(isOnDiagonal(shape, offset), spread, constantLike(spread, 0)));
  },
  variadic,
);
