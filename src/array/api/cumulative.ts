// Running totals.
import { checkDType, type DType, isFloat, isTime, isTimedelta } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { checkFlag, checkOptions, isAbsent } from "../../core/options.js";
import { NaT } from "../../core/times.js";
import { arrayFunction } from "../deferred/lifting.js";
import { castBits, reinterpret } from "../expr/casts.js";
import { constant, constantLike } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { SumOf } from "../result-types.js";
import { concatNodes } from "../routines/concatenate.js";
import { cumulate } from "../routines/cumulative.js";
import { alongOrFlat, type AxisOptions, derived } from "./arguments.js";
import { toLazyArray } from "./asarray.js";
import { refuseDType } from "./casting.js";
import { totalDType, withoutNaN } from "./reducing.js";
import { isNaT, ticksOf } from "./time-units.js";

export interface CumulativeOptions<D extends DType = DType> extends AxisOptions {
  /** The dtype of the result. */
  readonly dtype?: D | undefined;
  /** Whether the result begins with the total of no cells. */
  readonly includeInitial?: boolean | undefined;
}

type Cumulating = <D extends DType, To extends DType = SumOf<D>>(
  x: LazyArray<D>,
  options?: CumulativeOptions<To>,
) => LazyArray<NoInfer<To>>;

function runningTotals(
  operation: string,
  reducer: "sum" | "prod",
  node: Node,
  axis: number,
  dtype: DType,
): Node {
  if (!isTime(dtype) && !isTime(node.dtype))
    return castBits(
      cumulate(reducer, castBits(castBits(node, dtype), isFloat(dtype) ? "float64" : "int64"), axis),
      dtype,
    );
  if (reducer !== "sum" || dtype !== node.dtype || !isTimedelta(dtype)) refuseDType(operation, node.dtype);
  const totals = cumulate("sum", ticksOf(node), axis);
  return reinterpret(
    ops.where(
      ops.less(cumulate("sum", castBits(isNaT(node), "int64"), axis), 1),
      totals,
      constantLike(totals, NaT),
    ),
    dtype,
  );
}

function define(name: string, reducer: "sum" | "prod"): Cumulating {
  const identity = reducer === "sum" ? 0 : 1;
  return arrayFunction(name, (x: unknown, options?: CumulativeOptions): LazyArray<never> => {
    const given = checkOptions(name, options, ["axis", "dtype", "includeInitial"]);
    // The standard's functions do not flatten, where NumPy's older ones do.
    if (name.startsWith("cumulative") && isAbsent(given.axis) && toLazyArray(name, x).ndim > 1)
      throw new TilewiseError("INVALID_AXIS", name, "an array of several axes needs the option axis");
    const [array, axis] = alongOrFlat(name, x, given.axis);
    const terms = name.startsWith("nan") ? withoutNaN(nodeOf(array), identity) : nodeOf(array);
    const totals = runningTotals(
      name,
      reducer,
      terms,
      axis,
      checkDType(name, given.dtype ?? totalDType(array.dtype)),
    );
    if (!checkFlag(name, "includeInitial", given.includeInitial, false)) return derived(totals, array);
    return derived(
      concatNodes([constant(name, identity, totals.dtype, totals.shape.with(axis, 1)), totals], axis),
      array,
    );
  });
}

/** @differs Totals of float32 are accumulated in float64. */
export const cumulativeSum = define("cumulativeSum", "sum");
/** @differs Totals of float32 are accumulated in float64. */
export const cumulativeProd = define("cumulativeProd", "prod");
/** As `cumulativeSum`, but without an axis the array is taken as flat. */
export const cumsum = define("cumsum", "sum");
/** As `cumulativeProd`, but without an axis the array is taken as flat. */
export const cumprod = define("cumprod", "prod");
export const nancumsum = define("nancumsum", "sum");
export const nancumprod = define("nancumprod", "prod");
