// Reductions. Those named nan... skip NaN; in the others it spreads.
import { checkDType, type DType, isFloat } from "../../core/dtypes.js";
import { at, range } from "../../core/lists.js";
import { checkFlag, checkNumber, checkOptions } from "../../core/options.js";
import type { AxisChunks } from "../chunking.js";
import { apply, castBits, pickAxes } from "../expr/build.js";
import type { Node } from "../expr/nodes.js";
import { chunkingOf, LazyArray, nodeOf } from "../lazy-array.js";
import type { MeanOf, SumOf } from "../result-types.js";
import { toLazyArray } from "./asarray.js";
import { checkAxes } from "./axes.js";
import { Reducing } from "./reducing.js";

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

type AllOptions = AccumulateOptions & SpreadOptions;
type Build = (
  reducing: Reducing,
  node: Node,
  options: { dtype: DType | undefined; correction: number },
) => Node;

export type Summing = <D extends DType, To extends DType = SumOf<D>>(
  x: LazyArray<D>,
  options?: AccumulateOptions<To>,
) => LazyArray<NoInfer<To>>;
export type Averaging = <D extends DType, To extends DType = MeanOf<D>>(
  x: LazyArray<D>,
  options?: AccumulateOptions<To>,
) => LazyArray<NoInfer<To>>;
export type Spreading = <D extends DType>(x: LazyArray<D>, options?: SpreadOptions) => LazyArray<MeanOf<D>>;
export type Selecting = <D extends DType>(x: LazyArray<D>, options?: ReduceOptions) => LazyArray<D>;
export type Finding<Result extends DType> = (x: LazyArray, options?: ReduceOptions) => LazyArray<Result>;

function define(
  name: string,
  extraOptions: readonly (keyof AllOptions)[],
  build: Build,
): (x: unknown, options?: AllOptions) => LazyArray<never> {
  const call = (x: unknown, options?: AllOptions): LazyArray<never> => {
    const given = checkOptions(name, options, ["axis", "keepdims", ...extraOptions]);
    const array = toLazyArray(name, x);
    const axes = checkAxes(name, given.axis, array.ndim).sort((first, second) => first - second);
    const reduced = build(new Reducing(name, axes, name.startsWith("nan")), nodeOf(array), {
      dtype: given.dtype === undefined ? undefined : checkDType(name, given.dtype),
      correction: checkNumber(name, "correction", given.correction ?? 0),
    });
    const keepdims = checkFlag(name, "keepdims", given.keepdims, false);
    const kept = range(array.ndim).filter((axis) => keepdims || !axes.includes(axis));
    return new LazyArray(
      pickAxes(reduced, kept),
      kept.map((axis): AxisChunks => (axes.includes(axis) ? [[1, 1]] : at(chunkingOf(array), axis))),
    );
  };
  return Object.defineProperty(call, "name", { value: name });
}

const accumulating = (name: string, reducer: "sum" | "prod"): Summing =>
  define(name, ["dtype"], (reducing, node, { dtype }) => reducing.accumulate(reducer, node, dtype));
const averaging = (name: string): Averaging =>
  define(name, ["dtype"], (reducing, node, { dtype }) => reducing.mean(node, dtype));
const spreading = (name: string, isRoot: boolean): Spreading =>
  define(name, ["correction"], (reducing, node, { correction }) => {
    const result = reducing.variance(node, correction);
    return castBits(isRoot ? apply("sqrt", result) : result, isFloat(node.dtype) ? node.dtype : "float64");
  });
const selecting = (name: string, which: "min" | "max"): Selecting =>
  define(name, [], (reducing, node) => reducing.extreme(which, node));
const locating = (name: string, which: "min" | "max"): Finding<"int64"> =>
  define(name, [], (reducing, node) => reducing.position(which, node));

export const sum = accumulating("sum", "sum");
export const prod = accumulating("prod", "prod");
export const mean = averaging("mean");
/** Exported as `var`. */
export const variance = spreading("var", false);
export const std = spreading("std", true);
export const min = selecting("min", "min");
export const max = selecting("max", "max");
/** The first position of the lowest value, counted in row-major order over the reduced axes. */
export const argmin = locating("argmin", "min");
/** The first position of the highest value, counted in row-major order over the reduced axes. */
export const argmax = locating("argmax", "max");
export const any: Finding<"bool"> = define("any", [], (reducing, node) => reducing.truth("max", node));
export const all: Finding<"bool"> = define("all", [], (reducing, node) => reducing.truth("min", node));

export const nansum = accumulating("nansum", "sum");
export const nanprod = accumulating("nanprod", "prod");
export const nanmean = averaging("nanmean");
export const nanvar = spreading("nanvar", false);
export const nanstd = spreading("nanstd", true);
export const nanmin = selecting("nanmin", "min");
export const nanmax = selecting("nanmax", "max");
export const nanargmin = locating("nanargmin", "min");
export const nanargmax = locating("nanargmax", "max");
