// Matrix products and norms.
import { variadic } from "../../core/calls.js";
import type { DType } from "../../core/dtypes.js";
import { invalid, show, TilewiseError } from "../../core/errors.js";
import { at, isList, omit, pick, range, sameItems } from "../../core/lists.js";
import { mostAxes } from "../../core/ndarrays.js";
import { checkInteger, checkOptions, checkText, isAbsent } from "../../core/options.js";
import { formatShape } from "../../core/sizes.js";
import { unlessSameShapes } from "../deferred/length-conflicts.js";
import { arrayFunction } from "../deferred/lifting.js";
import type { Node } from "../expr/nodes.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { Common, CommonOf, MeanOf, Operand } from "../result-types.js";
import { ravelNode } from "../routines/reshape.js";
import { type Axes, type AxisOptions, chunked, readArguments, reducedArray } from "./arguments.js";
import { toLazyArray, toNode } from "./asarray.js";
import { checkAxes, checkAxis, checkRank, shapeError } from "./axes.js";
import { fractional, refuseTimes } from "./casting.js";
import { contract, type Label, type Term } from "./contracting.js";
import type { ReduceOptions } from "./statistics.js";

type Multiplying<Rest extends unknown[] = []> = <const A extends Operand, const B extends Operand>(
  x: A,
  y: B,
  ...rest: Rest
) => LazyArray<Common<A, B>>;

function checkDepths(
  operation: string,
  left: Node,
  right: Node,
  leftAxes: readonly number[],
  rightAxes: readonly number[],
): void {
  const [first, second] = [pick(left.shape, leftAxes), pick(right.shape, rightAxes)];
  if (sameItems(first, second)) return;
  const problem = `shapes ${formatShape(left.shape)} and ${formatShape(right.shape)} do not fit: the axes to sum over have lengths ${first.join(", ")} and ${second.join(", ")}`;
  throw unlessSameShapes([first, second], shapeError(operation, problem, [left.shape, right.shape]));
}

/** Labels for axes that pair up from the last, as in broadcasting. */
const batchLabels = (count: number): number[] => range(count).map((axis) => axis - count);

/**
 * Matrix products over the last two axes; the others broadcast.
 * @differs Floats are added in another order, so the last digits may differ.
 */
export const matmul: Multiplying = arrayFunction("matmul", (x: unknown, y: unknown): LazyArray<never> => {
  const [left, right] = [toNode("matmul", x), toNode("matmul", y)];
  for (const node of [left, right]) checkRank("matmul", "each array", node, 1);
  const [leftRank, rightRank] = [left.shape.length, right.shape.length];
  checkDepths("matmul", left, right, [leftRank - 1], [Math.max(0, rightRank - 2)]);
  const [rows, columns] = [leftRank > 1 ? ["row"] : [], rightRank > 1 ? ["column"] : []];
  const terms = [
    { node: left, labels: [...batchLabels(leftRank - 2), ...rows, "depth"] },
    { node: right, labels: [...batchLabels(rightRank - 2), "depth", ...columns] },
  ];
  return chunked(
    contract("matmul", terms, [...batchLabels(Math.max(leftRank, rightRank) - 2), ...rows, ...columns]),
  );
});

function sumOverPairs(
  operation: string,
  left: Node,
  right: Node,
  leftAxes: readonly number[],
  rightAxes: readonly number[],
): LazyArray<never> {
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
export const tensordot: Multiplying<[axes?: Pairs | { readonly axes?: Pairs | undefined }]> = arrayFunction(
  "tensordot",
  (x: unknown, y: unknown, ...rest: unknown[]): LazyArray<never> => {
    const operation = "tensordot";
    const [left, right, { axes = 2 }] = [
      toNode(operation, x),
      toNode(operation, y),
      readArguments(operation, rest, ["axes"]),
    ];
    const count = isList(axes) ? 0 : Math.min(checkInteger(operation, "axes", axes, 0), mostAxes + 1);
    const [first, second, extra] = isList(axes) ? axes : [batchLabels(count), range(count)];
    if (isAbsent(first) || isAbsent(second) || extra !== undefined)
      throw invalid(operation, "axes", "a number, or two lists of axes", axes);
    return sumOverPairs(
      operation,
      left,
      right,
      checkAxes(operation, first, left.shape.length),
      checkAxes(operation, second, right.shape.length),
    );
  },
  variadic,
);

/** Sums products over the last axis of `x` and the last but one of `y`. */
export const dot: Multiplying = arrayFunction("dot", (x: unknown, y: unknown): LazyArray<never> => {
  const [left, right] = [toNode("dot", x), toNode("dot", y)];
  if (left.shape.length === 0 || right.shape.length === 0) return sumOverPairs("dot", left, right, [], []);
  return sumOverPairs("dot", left, right, [left.shape.length - 1], [Math.max(0, right.shape.length - 2)]);
});

/** The product of each cell of `x` with each of `y`, as a matrix. */
export const outer: Multiplying = arrayFunction("outer", (x: unknown, y: unknown): LazyArray<never> =>
  sumOverPairs("outer", ravelNode(toNode("outer", x)), ravelNode(toNode("outer", y)), [], []),
);

/** Dot products along an axis, by default the last; the others broadcast. */
export const vecdot: Multiplying<[options?: AxisOptions]> = arrayFunction(
  "vecdot",
  (x: unknown, y: unknown, options?: AxisOptions): LazyArray<never> => {
    const axis = checkOptions("vecdot", options, ["axis"]).axis ?? -1;
    const termOf = (value: unknown): Term => {
      const node = toNode("vecdot", value);
      const labels: Label[] = batchLabels(node.shape.length - 1);
      return { node, labels: labels.toSpliced(checkAxis("vecdot", axis, node.shape.length), 0, "depth") };
    };
    const [left, right] = [termOf(x), termOf(y)];
    checkDepths(
      "vecdot",
      left.node,
      right.node,
      [left.labels.indexOf("depth")],
      [right.labels.indexOf("depth")],
    );
    return chunked(
      contract("vecdot", [left, right], batchLabels(Math.max(left.labels.length, right.labels.length) - 1)),
    );
  },
);

const mostEinsumOperands = 32;

function parseSubscripts(subscripts: unknown, nodes: readonly Node[]): { terms: Term[]; output: Label[] } {
  const refuse = (problem: string): never => {
    throw new TilewiseError("INVALID_ARGUMENT", "einsum", `${problem} in ${show(subscripts)}`, {
      received: subscripts,
    });
  };
  const [inputs = "", result, extra] = checkText("einsum", "the subscripts", subscripts)
    .replaceAll(" ", "")
    .split("->");
  const labelsOf = (text: string, spare: (letters: number) => number): Label[] => {
    const [before = "", after, more] = text.split("...");
    if (extra !== undefined || more !== undefined || !/^[a-z]*$/i.test(before + (after ?? "")))
      refuse('only letters, commas, one "->" and one "..." for each array may stand');
    return [
      ...before.split(""),
      ...(after === undefined ? [] : [...batchLabels(spare(text.length - 3)), ...after.split("")]),
    ];
  };
  const texts = inputs.split(",");
  if (texts.length !== nodes.length)
    refuse(`there are ${nodes.length} arrays, but subscripts for ${texts.length}`);
  const terms = nodes.map((node, place) => {
    const labels = labelsOf(at(texts, place), (letters) => node.shape.length - letters);
    return labels.length === node.shape.length
      ? { node, labels }
      : refuse(`shape ${formatShape(node.shape)} does not match ${show(texts[place])}`);
  });
  const all = terms.flatMap(({ labels }) => labels);
  const batch = new Set(all.filter((label) => typeof label === "number")).size;
  const single = all
    .filter((label) => typeof label === "string" && all.indexOf(label) === all.lastIndexOf(label))
    .sort();
  const output = labelsOf(result ?? `...${single.join("")}`, () => batch);
  if (new Set(output).size < output.length || !output.every((label) => all.includes(label)))
    refuse("each subscript of the result must come once, and be an array's");
  if (batch > 0 && !output.includes(-1)) refuse('the result lacks "..."');
  return { terms, output };
}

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
    return chunked(contract("einsum", terms, output));
  },
  { ...variadic, thirdMayBeList: true },
);

export interface NormOptions extends ReduceOptions {
  /** Default: the square root of the sum of squares. */
  readonly ord?: number | "fro" | undefined;
}

function vectorNorm(sizes: LazyArray, axis: readonly number[], ord: number): LazyArray {
  const along = { axis, keepdims: true };
  if (ord === Infinity) return pick(sizes.shape, axis).includes(0) ? sizes.sum(along) : sizes.max(along);
  if (ord === -Infinity) return sizes.min(along);
  if (ord === 0) return sizes.ne(0).sum({ ...along, dtype: sizes.dtype });
  const total = sizes.astype("float64").pow(ord).sum(along);
  return (ord === 2 ? total.sqrt() : total.pow(1 / ord)).astype(sizes.dtype);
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
    const [array, { ord, axis, keepdims }] = [
      toLazyArray("norm", x),
      readArguments("norm", rest, ["ord"], ["axis", "keepdims"]),
    ];
    refuseTimes("norm", array);
    const [axes, sizes] = [checkAxes("norm", axis, array.ndim), array.astype(fractional(array.dtype)).abs()];
    let result: LazyArray;
    if (isAbsent(ord) || (ord === "fro" && axes.length === 2)) {
      result = vectorNorm(sizes, axes, 2);
    } else if (axes.length === 1 && typeof ord === "number" && !Number.isNaN(ord)) {
      result = vectorNorm(sizes, axes, ord);
    } else if (axes.length === 2 && typeof ord === "number" && [1, Infinity].includes(Math.abs(ord))) {
      const [inner, across] =
        Math.abs(ord) === 1 ? [axes.slice(0, 1), axes.slice(1)] : [axes.slice(1), axes.slice(0, 1)];
      result = vectorNorm(vectorNorm(sizes, inner, 1), across, ord * Infinity);
    } else {
      throw new TilewiseError(
        "UNSUPPORTED",
        "norm",
        `there is no norm of order ${show(ord)} over ${axes.length} ${axes.length === 1 ? "axis" : "axes"}`,
        {
          remedy: 'One axis takes any number, and two take "fro", 1, -1, Infinity or -Infinity.',
        },
      );
    }
    return reducedArray("norm", nodeOf(result), array, axes, keepdims);
  },
  variadic,
);
