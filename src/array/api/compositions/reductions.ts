// The table of reductions, from which their options, their signatures and their treatment of NaN follow.
import { checkDType, type DType } from "../../../core/dtypes.js";
import { range } from "../../../core/lists.js";
import { checkNumber, checkOptions } from "../../../core/options.js";
import { meanDType } from "../../../core/promotion.js";
import { arrayFunction } from "../../deferred/array-function.js";
import { castBits } from "../../expr/casts.js";
import type { Node } from "../../expr/nodes.js";
import { ops } from "../../expr/ops.js";
import { pickAxes } from "../../expr/views.js";
import { type LazyArray, nodeOf } from "../../lazy-array.js";
import type { MeanOf, SumOf } from "../../result-types.js";
import { checkAxes } from "../support/axes.js";
import { reducedArray } from "../support/results.js";
import { toLazyArray } from "../support/to-array.js";
import { type Aggregator, overAxes, ReductionCall } from "./reducing.js";

export interface ReduceOptions {
  /** Default: all axes. */
  readonly axis?: number | readonly number[] | null | undefined;
  /** Whether the reduced axes stay, with length 1. */
  readonly keepdims?: boolean | undefined;
}

export interface AccumulateOptions<D extends DType = DType> extends ReduceOptions {
  /** The dtype of the result. */
  readonly dtype?: D | undefined;
}

export interface SpreadOptions extends ReduceOptions {
  /** Taken from the number of cells before dividing: NumPy's `ddof`. Default: 0. */
  readonly correction?: number | undefined;
}

/** The signatures that reductions have, named for the dtype of the result. */
interface Signatures {
  sum: <D extends DType, To extends DType = SumOf<D>>(
    x: LazyArray<D>,
    options?: AccumulateOptions<To>,
  ) => LazyArray<NoInfer<To>>;
  mean: <D extends DType, To extends DType = MeanOf<D>>(
    x: LazyArray<D>,
    options?: AccumulateOptions<To>,
  ) => LazyArray<NoInfer<To>>;
  spread: <D extends DType>(x: LazyArray<D>, options?: SpreadOptions) => LazyArray<MeanOf<D>>;
  same: <D extends DType>(x: LazyArray<D>, options?: ReduceOptions) => LazyArray<D>;
  int64: (x: LazyArray, options?: ReduceOptions) => LazyArray<"int64">;
  bool: (x: LazyArray, options?: ReduceOptions) => LazyArray<"bool">;
}

/** The options that only some reductions have, checked. */
interface Details {
  readonly dtype: DType | undefined;
  readonly correction: number;
}

type GivenDetails = Partial<Record<keyof Details, unknown>>;

const detailsOfSignatures: Record<keyof Signatures, readonly (keyof Details)[]> = {
  sum: ["dtype"],
  mean: ["dtype"],
  spread: ["correction"],
  same: [],
  int64: [],
  bool: [],
};

interface ReductionRow {
  readonly signature: keyof Signatures;
  /** Whether it passes over NaN. Otherwise NaN spreads. */
  readonly skipsNaN?: boolean;
  /** Whether it has no value for no cells. */
  readonly needsCells?: boolean;
  readonly build: (call: ReductionCall, node: Node, details: Details) => Node;
}

const plain = {
  sum: { signature: "sum", build: (call, node, { dtype }) => call.accumulate("sum", node, dtype) },
  prod: { signature: "sum", build: (call, node, { dtype }) => call.accumulate("prod", node, dtype) },
  mean: { signature: "mean", build: (call, node, { dtype }) => call.mean(node, dtype) },
  var: {
    signature: "spread",
    build: (call, node, { correction }) => castBits(call.variance(node, correction), meanDType(node.dtype)),
  },
  std: {
    signature: "spread",
    build: (call, node, { correction }) =>
      castBits(ops.sqrt(call.variance(node, correction)), meanDType(node.dtype)),
  },
  min: { signature: "same", needsCells: true, build: (call, node) => call.extreme("min", node) },
  max: { signature: "same", needsCells: true, build: (call, node) => call.extreme("max", node) },
  argmin: { signature: "int64", needsCells: true, build: (call, node) => call.position("min", node) },
  argmax: { signature: "int64", needsCells: true, build: (call, node) => call.position("max", node) },
  any: { signature: "bool", build: (call, node) => call.truth("max", node) },
  all: { signature: "bool", build: (call, node) => call.truth("min", node) },
  countNonzero: {
    signature: "int64",
    build: (call, node) => call.accumulate("sum", castBits(node, "bool"), undefined),
  },
} satisfies Record<string, ReductionRow>;

const rows = {
  ...plain,
  nansum: { ...plain.sum, skipsNaN: true },
  nanprod: { ...plain.prod, skipsNaN: true },
  nanmean: { ...plain.mean, skipsNaN: true },
  nanvar: { ...plain.var, skipsNaN: true },
  nanstd: { ...plain.std, skipsNaN: true },
  nanmin: { ...plain.min, skipsNaN: true },
  nanmax: { ...plain.max, skipsNaN: true },
  nanargmin: { ...plain.argmin, skipsNaN: true },
  nanargmax: { ...plain.argmax, skipsNaN: true },
};

export type ReductionName = keyof typeof rows;

export const reductions: Readonly<Record<ReductionName, ReductionRow>> = rows;

/** The options that a reduction has, besides `axis` and `keepdims`. */
export const optionsOfReduction = (name: ReductionName): readonly (keyof Details)[] =>
  detailsOfSignatures[reductions[name].signature];

/** Reduces the cells that an aggregator puts together. */
export function reduceNode(
  name: ReductionName,
  aggregator: Aggregator,
  node: Node,
  given: GivenDetails = {},
): Node {
  const { build, skipsNaN = false } = reductions[name];
  return build(new ReductionCall(name, aggregator, skipsNaN), node, {
    dtype: given.dtype === undefined ? undefined : checkDType(name, given.dtype),
    correction: checkNumber(name, "correction", given.correction ?? 0),
  });
}

/** Reduces along some axes, in any order. They stay, with length 1. */
export function reduceAxes(
  name: ReductionName,
  node: Node,
  axes: readonly number[],
  given?: GivenDetails,
): Node {
  const sorted = axes.toSorted((first, second) => first - second);
  return reduceNode(name, overAxes(name, sorted), node, given);
}

/** Reduces all the cells, to a node with no axes. */
export const reduceAll = (name: ReductionName, node: Node): Node =>
  pickAxes(reduceAxes(name, node, range(node.shape.length)), []);

/** Reduces an array of known shape, with the options of the public function. */
export function reduceArray(
  name: ReductionName,
  x: unknown,
  options?: AccumulateOptions & SpreadOptions,
): LazyArray {
  const given = checkOptions(name, options, ["axis", "keepdims", ...optionsOfReduction(name)]);
  const array = toLazyArray(name, x);
  const axes = checkAxes(name, given.axis, array.ndim);
  return reducedArray(name, reduceAxes(name, nodeOf(array), axes, given), array, axes, given.keepdims);
}

type SignatureOf<Name extends ReductionName> = Signatures[(typeof rows)[Name]["signature"]];

/** The public function of a reduction. */
export function reductionFunction<Name extends ReductionName>(name: Name): SignatureOf<Name> {
  const call = (x: unknown, options?: ReduceOptions): LazyArray => reduceArray(name, x, options);
  return arrayFunction(name, call) as SignatureOf<Name>;
}
