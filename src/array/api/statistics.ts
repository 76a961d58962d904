// Reductions. Those named nan... skip NaN; in the others it spreads.
import type { DType } from "../../core/dtypes.js";
import { checkOptions } from "../../core/options.js";
import { arrayFunction } from "../deferred/lifting.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { MeanOf, SumOf } from "../result-types.js";
import { reducedArray } from "./arguments.js";
import { toLazyArray } from "./asarray.js";
import { checkSortedAxes } from "./axes.js";
import { optionsOfReduction, overAxes, reduceNode } from "./reducing.js";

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

function define(name: string): (x: unknown, options?: AccumulateOptions & SpreadOptions) => LazyArray<never> {
  return arrayFunction(name, (x: unknown, options?: AccumulateOptions & SpreadOptions): LazyArray<never> => {
    const given = checkOptions(name, options, ["axis", "keepdims", ...optionsOfReduction(name)]);
    const array = toLazyArray(name, x);
    const axes = checkSortedAxes(name, given.axis, array.ndim);
    return reducedArray(
      name,
      reduceNode(name, overAxes(name, axes), nodeOf(array), given),
      array,
      axes,
      given.keepdims,
    );
  });
}

/** @differs Sums of float32 are accumulated in float64. */
export const sum: Summing = define("sum");
export const prod: Summing = define("prod");
/** @differs Means of float32 are accumulated in float64. */
export const mean: Averaging = define("mean");
/** @differs `ddof` is called `correction`. */
export const variance: Spreading = define("var");
/** @differs `ddof` is called `correction`. */
export const std: Spreading = define("std");
export const min: Selecting = define("min");
export const max: Selecting = define("max");
/**
 * The first position of the lowest value.
 * @differs It takes several axes too, and counts over them in row-major order.
 */
export const argmin: Finding<"int64"> = define("argmin");
/**
 * The first position of the highest value.
 * @differs It takes several axes too, and counts over them in row-major order.
 */
export const argmax: Finding<"int64"> = define("argmax");
export const any: Finding<"bool"> = define("any");
export const all: Finding<"bool"> = define("all");
export const countNonzero: Finding<"int64"> = define("countNonzero");

export const nansum: Summing = define("nansum");
export const nanprod: Summing = define("nanprod");
export const nanmean: Averaging = define("nanmean");
export const nanvar: Spreading = define("nanvar");
export const nanstd: Spreading = define("nanstd");
export const nanmin: Selecting = define("nanmin");
export const nanmax: Selecting = define("nanmax");
/** @differs It never gives the position of a NaN, even among infinities, and it passes over NaT too. */
export const nanargmin: Finding<"int64"> = define("nanargmin");
/** @differs It never gives the position of a NaN, even among infinities, and it passes over NaT too. */
export const nanargmax: Finding<"int64"> = define("nanargmax");
