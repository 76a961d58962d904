// The arithmetic of reductions. Each result keeps the reduced axes, with length 1.
import { type DType, isTime, isTimedelta } from "../../../core/dtypes.js";
import { TilewiseError } from "../../../core/errors.js";
import { pick, product } from "../../../core/lists.js";
import { accumulatorDType, meanDType, sumDType } from "../../../core/promotion.js";
import type { Scalar } from "../../../core/scalars.js";
import { formatShape } from "../../../core/sizes.js";
import { NaT } from "../../../core/times.js";
import { castBits, reinterpret } from "../../expr/casts.js";
import { constant, constantLike } from "../../expr/constants.js";
import { hasCells, type Node } from "../../expr/nodes.js";
import { guard, ops } from "../../expr/ops.js";
import { noPosition, reduce, type ReducerName } from "../../expr/reductions.js";
import { broadcast } from "../../expr/views.js";
import { cumulate } from "../../routines/cumulative.js";
import { reduceGroups } from "../../routines/grouped-reduction.js";
import { refuseDType } from "../support/casting.js";
import { canBeMissing, hasNaN, isMissing, isNaT, withoutNaN } from "./missing.js";
import { truncatedQuotient } from "./time-arithmetic.js";
import { ticksOf } from "./time-units.js";
import { reduceBySliding } from "./windows.js";

type Extreme = "min" | "max";

/** Says which cells go into each result: those along some axes, or those of a group. */
export interface Aggregator {
  /** Without an `identity`, the reducer has no value for no cells. `isSkipped` is for one that finds a position. */
  reduce(reducer: ReducerName, node: Node, identity?: Scalar, isSkipped?: Node): Node;
  /** How many cells of `node` go into each cell of `result`. */
  count(node: Node, result: Node, dtype: DType): Node;
}

export function overAxes(operation: string, axes: readonly number[]): Aggregator {
  return {
    count: ({ shape }, result, dtype) => constantLike(result, product(pick(shape, axes)), dtype),
    reduce(reducer, node, identity, isSkipped) {
      const reduced = reduce(reducer, node, axes, isSkipped);
      if (hasCells(node)) return reduceBySliding(reducer, node, axes) ?? reduced;
      if (identity !== undefined || !pick(node.shape, axes).includes(0))
        return constant(operation, identity ?? 0, reduced.dtype, reduced.shape);
      throw new TilewiseError(
        "INVALID_VALUE",
        operation,
        `it has no value over an empty axis, and the shape is ${formatShape(node.shape)}`,
        { received: node.shape },
      );
    },
  };
}

/**
 * Reduces the cells of each group. The labels have length 1 on the axes that are not in `axes`. Cells whose label is
 * no group's are left out.
 */
export function overGroups(labels: Node, axes: readonly number[], groups: number): Aggregator {
  const reduceEach = (reducer: ReducerName, node: Node, identity: Scalar = 0): Node => {
    const reduced = reduceGroups(reducer, node, axes, labels, groups);
    if (!hasCells(node) || groups === 0) return constantLike(reduced, identity);
    // The lowest of no bytes is 255, and a boolean must be 0 or 1.
    return reduced.dtype === "bool" ? castBits(reinterpret(reduced, "uint8"), "bool") : reduced;
  };
  return {
    reduce: reduceEach,
    count: (_node, result, dtype) =>
      broadcast(castBits(reduceEach("sum", constantLike(labels, 1)), dtype), result.shape),
  };
}

/** The ways to reduce a node, for one call. */
export class ReductionCall {
  readonly #operation: string;
  readonly #aggregator: Aggregator;
  readonly #skipsNaN: boolean;

  constructor(operation: string, aggregator: Aggregator, skipsNaN: boolean) {
    this.#operation = operation;
    this.#aggregator = aggregator;
    this.#skipsNaN = skipsNaN;
  }

  /** Sums and products accumulate in 64 bits, whatever the result's dtype. */
  accumulate(reducer: "sum" | "prod", node: Node, wanted: DType | undefined): Node {
    const dtype = wanted ?? sumDType(node.dtype);
    if (isTime(dtype) || isTime(node.dtype))
      return this.#sumTimes(node, reducer === "sum" && dtype === node.dtype);
    const identity = reducer === "sum" ? 0 : 1;
    const terms = castBits(this.#withoutNaN(node, identity), dtype);
    if (dtype === "bool") return this.truth(reducer === "sum" ? "max" : "min", terms);
    return castBits(
      this.#aggregator.reduce(reducer, castBits(terms, accumulatorDType(dtype)), identity),
      dtype,
    );
  }

  mean(node: Node, wanted: DType | undefined): Node {
    if (isTime(node.dtype)) {
      const total = this.#sumTimes(node, (wanted ?? node.dtype) === node.dtype);
      const count = this.#aggregator.count(node, total, "int64");
      const lacksMean = ops.or(isNaT(total), ops.less(count, 1));
      return reinterpret(ops.where(lacksMean, NaT, truncatedQuotient(ticksOf(total), count)), node.dtype);
    }
    const dtype = wanted ?? meanDType(node.dtype);
    // As in NumPy, a mean that is asked for in an integer dtype is also summed in it.
    const summedAs = hasNaN(dtype) ? accumulatorDType(dtype) : dtype;
    const total = castBits(this.accumulate("sum", node, summedAs), accumulatorDType(meanDType(node.dtype)));
    return castBits(ops.divide(total, this.#present(node, total)), dtype);
  }

  /** The variance, as float64. */
  variance(node: Node, correction: number): Node {
    if (isTime(node.dtype)) refuseDType(this.#operation, node.dtype);
    const skips = this.#skipsNaN && hasNaN(node.dtype);
    const squares = this.#aggregator.reduce(
      skips ? "nanDeviations" : "deviations",
      castBits(node, "float64"),
      0,
    );
    const freedom = ops.subtract(this.#present(node, squares), correction);
    if (!skips) return ops.divide(squares, ops.maximum(freedom, 0));
    return ops.where(ops.lessEqual(freedom, 0), NaN, ops.divide(squares, freedom));
  }

  /** The lowest or the highest value. */
  extreme(which: Extreme, node: Node): Node {
    if (isTime(node.dtype)) {
      const shift = this.#timeShift(which);
      const shifted = this.#aggregator.reduce(which, ops.subtract(ticksOf(node), shift));
      return reinterpret(ops.add(shifted, shift), node.dtype);
    }
    const found = this.#aggregator.reduce(
      which,
      this.#withoutNaN(node, which === "min" ? Infinity : -Infinity),
    );
    return this.#skipsNaN && hasNaN(node.dtype) ? ops.where(this.#hasNumber(node), found, NaN) : found;
  }

  /** The first position of the lowest or the highest value. */
  position(which: Extreme, node: Node): Node {
    const values = isTime(node.dtype)
      ? ops.subtract(ticksOf(node), this.#timeShift(which))
      : this.#withoutNaN(node, which === "min" ? Infinity : -Infinity);
    if (!this.#skipsNaN || !canBeMissing(node.dtype)) return this.#aggregator.reduce(`arg${which}`, values);
    // The infinity that stands for NaN must not win a tie with a real one.
    const found = this.#aggregator.reduce(`arg${which}`, values, undefined, isMissing(node));
    const missing = isTime(node.dtype) ? "NaT" : "NaN";
    return guard(found, ops.less(found, noPosition), `${this.#operation} met a slice that is all ${missing}`);
  }

  /** With "max", whether any cell is true; with "min", whether all are. */
  truth(which: Extreme, node: Node): Node {
    return this.#aggregator.reduce(which, castBits(node, "bool"), which === "min");
  }

  /**
   * What to take from times so that NaT wins, or loses if it is skipped. It is the lowest int64, and less 1 the
   * highest.
   */
  #timeShift(which: Extreme): number {
    return (which === "max") !== this.#skipsNaN ? 1 : 0;
  }

  #sumTimes(node: Node, isAllowed: boolean): Node {
    if (!isAllowed || !isTimedelta(node.dtype)) refuseDType(this.#operation, node.dtype);
    const total = this.#aggregator.reduce("sum", ticksOf(node), 0);
    return reinterpret(ops.where(this.truth("max", isNaT(node)), NaT, total), node.dtype);
  }

  #withoutNaN(node: Node, substitute: number): Node {
    return this.#skipsNaN ? withoutNaN(node, substitute) : node;
  }

  #hasNumber(node: Node): Node {
    return this.truth("max", ops.not(ops.isnan(node)));
  }

  /** How many cells count towards each result, as float64. */
  #present(node: Node, result: Node): Node {
    if (!this.#skipsNaN || !hasNaN(node.dtype)) return this.#aggregator.count(node, result, "float64");
    return this.#aggregator.reduce("sum", castBits(ops.not(ops.isnan(node)), "float64"), 0);
  }
}

/** Cumulative sums or products along an axis, in `dtype`. */
export function cumulativeTotals(
  operation: string,
  reducer: "sum" | "prod",
  node: Node,
  axis: number,
  dtype: DType,
): Node {
  if (!isTime(dtype) && !isTime(node.dtype))
    return castBits(cumulate(reducer, castBits(castBits(node, dtype), accumulatorDType(dtype)), axis), dtype);
  if (reducer !== "sum" || dtype !== node.dtype || !isTimedelta(dtype)) refuseDType(operation, node.dtype);
  const totals = cumulate("sum", ticksOf(node), axis);
  return reinterpret(
    ops.where(ops.less(cumulate("sum", castBits(isNaT(node), "int64"), axis), 1), totals, NaT),
    dtype,
  );
}
