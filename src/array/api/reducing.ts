// Reductions on nodes. Each keeps the reduced axes, with length 1.
import { checkDType, type DType, isFloat, isTime, isTimedelta, kindOfDType } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { pick, product, range } from "../../core/lists.js";
import { checkNumber } from "../../core/options.js";
import type { Scalar } from "../../core/scalars.js";
import { formatShape } from "../../core/sizes.js";
import { NaT } from "../../core/times.js";
import { castBits, reinterpret } from "../expr/casts.js";
import { constant, constantLike } from "../expr/constants.js";
import { hasCells, type Node } from "../expr/nodes.js";
import { guard, ops } from "../expr/ops.js";
import { noPosition, reduce, type ReducerName } from "../expr/reductions.js";
import { pickAxes } from "../expr/views.js";
import { fractional, refuseDType } from "./casting.js";
import { canBeMissing, isMissing } from "./order-keys.js";
import { truncatedQuotient } from "./time-arithmetic.js";
import { isNaT, ticksOf } from "./time-units.js";

export type Extreme = "min" | "max";

/** Which cells go into each result. */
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
      if (hasCells(node)) return reduced;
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

/** The dtype of a sum or a product. */
export function totalDType(dtype: DType): DType {
  return isFloat(dtype) || isTime(dtype) ? dtype : kindOfDType(dtype) === "unsigned" ? "uint64" : "int64";
}

export const withoutNaN = (node: Node, substitute: number): Node =>
  isFloat(node.dtype) ? ops.where(ops.isnan(node), constantLike(node, substitute), node) : node;

/** One call's reduction. */
class Reducing {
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
    const dtype = wanted ?? totalDType(node.dtype);
    if (isTime(dtype) || isTime(node.dtype))
      return this.#sumTimes(node, reducer === "sum" && dtype === node.dtype);
    const identity = reducer === "sum" ? 0 : 1;
    const terms = castBits(this.#withoutNaN(node, identity), dtype);
    if (dtype === "bool") return this.truth(reducer === "sum" ? "max" : "min", terms);
    return castBits(
      this.#aggregator.reduce(reducer, castBits(terms, isFloat(dtype) ? "float64" : "int64"), identity),
      dtype,
    );
  }

  mean(node: Node, wanted: DType | undefined): Node {
    if (isTime(node.dtype)) {
      const total = this.#sumTimes(node, (wanted ?? node.dtype) === node.dtype);
      const count = this.#aggregator.count(node, total, "int64");
      const lacksMean = ops.or(isNaT(total), ops.less(count, 1));
      return reinterpret(
        ops.where(lacksMean, constantLike(count, NaT), truncatedQuotient(ticksOf(total), count)),
        node.dtype,
      );
    }
    const dtype = wanted ?? (isFloat(node.dtype) ? node.dtype : "float64");
    const total = castBits(this.accumulate("sum", node, isFloat(dtype) ? "float64" : dtype), "float64");
    return castBits(ops.divide(total, this.#present(node, total)), dtype);
  }

  /** In float64. */
  variance(node: Node, correction: number): Node {
    if (isTime(node.dtype)) refuseDType(this.#operation, node.dtype);
    const skips = this.#skipsNaN && isFloat(node.dtype);
    const squares = this.#aggregator.reduce(
      skips ? "nanDeviations" : "deviations",
      castBits(node, "float64"),
      0,
    );
    const freedom = ops.subtract(this.#present(node, squares), constantLike(squares, correction));
    if (!skips) return ops.divide(squares, ops.maximum(freedom, constantLike(freedom, 0)));
    return ops.where(
      ops.lessEqual(freedom, constantLike(freedom, 0)),
      constantLike(squares, NaN),
      ops.divide(squares, freedom),
    );
  }

  extreme(which: Extreme, node: Node): Node {
    if (isTime(node.dtype)) {
      const shift = this.#timeShift(which);
      const shifted = this.#aggregator.reduce(
        which,
        ops.subtract(ticksOf(node), constantLike(node, shift, "int64")),
      );
      return reinterpret(ops.add(shifted, constantLike(shifted, shift)), node.dtype);
    }
    const found = this.#aggregator.reduce(
      which,
      this.#withoutNaN(node, which === "min" ? Infinity : -Infinity),
    );
    return this.#skipsNaN && isFloat(node.dtype)
      ? ops.where(this.#hasNumber(node), found, constantLike(found, NaN))
      : found;
  }

  position(which: Extreme, node: Node): Node {
    const values = isTime(node.dtype)
      ? ops.subtract(ticksOf(node), constantLike(node, this.#timeShift(which), "int64"))
      : this.#withoutNaN(node, which === "min" ? Infinity : -Infinity);
    if (!this.#skipsNaN || !canBeMissing(node.dtype)) return this.#aggregator.reduce(`arg${which}`, values);
    // The infinity that stands for NaN must not win a tie with a real one.
    const found = this.#aggregator.reduce(`arg${which}`, values, undefined, isMissing(node));
    const missing = isTime(node.dtype) ? "NaT" : "NaN";
    return guard(found, ops.less(found, noPosition), `${this.#operation} met a slice that is all ${missing}`);
  }

  /** "max" is whether any cell is true, and "min" whether all are. */
  truth(which: Extreme, node: Node): Node {
    return this.#aggregator.reduce(which, castBits(node, "bool"), which === "min");
  }

  /** NaT is the lowest int64, and taking 1 away wraps it round to the highest. So it can be made to win or lose. */
  #timeShift(which: Extreme): number {
    return (which === "max") !== this.#skipsNaN ? 1 : 0;
  }

  #sumTimes(node: Node, isAllowed: boolean): Node {
    if (!isAllowed || !isTimedelta(node.dtype)) refuseDType(this.#operation, node.dtype);
    const total = this.#aggregator.reduce("sum", ticksOf(node), 0);
    return reinterpret(
      ops.where(this.truth("max", isNaT(node)), constantLike(total, NaT), total),
      node.dtype,
    );
  }

  #withoutNaN(node: Node, substitute: number): Node {
    return this.#skipsNaN ? withoutNaN(node, substitute) : node;
  }

  #hasNumber(node: Node): Node {
    return this.truth("max", ops.not(ops.isnan(node)));
  }

  /** How many cells count towards each result, as float64. */
  #present(node: Node, result: Node): Node {
    if (!this.#skipsNaN || !isFloat(node.dtype)) return this.#aggregator.count(node, result, "float64");
    return this.#aggregator.reduce("sum", castBits(ops.not(ops.isnan(node)), "float64"), 0);
  }
}

interface Details {
  readonly dtype: DType | undefined;
  readonly correction: number;
}

interface Statistic {
  readonly options: readonly (keyof Details)[];
  build(reducing: Reducing, node: Node, details: Details): Node;
}

const spread = (isRoot: boolean): Statistic => ({
  options: ["correction"],
  build(reducing, node, { correction }) {
    const result = reducing.variance(node, correction);
    return castBits(isRoot ? ops.sqrt(result) : result, fractional(node.dtype));
  },
});

const statistics: Readonly<Record<string, Statistic>> = {
  sum: { options: ["dtype"], build: (reducing, node, { dtype }) => reducing.accumulate("sum", node, dtype) },
  prod: {
    options: ["dtype"],
    build: (reducing, node, { dtype }) => reducing.accumulate("prod", node, dtype),
  },
  mean: { options: ["dtype"], build: (reducing, node, { dtype }) => reducing.mean(node, dtype) },
  var: spread(false),
  std: spread(true),
  min: { options: [], build: (reducing, node) => reducing.extreme("min", node) },
  max: { options: [], build: (reducing, node) => reducing.extreme("max", node) },
  argmin: { options: [], build: (reducing, node) => reducing.position("min", node) },
  argmax: { options: [], build: (reducing, node) => reducing.position("max", node) },
  any: { options: [], build: (reducing, node) => reducing.truth("max", node) },
  all: { options: [], build: (reducing, node) => reducing.truth("min", node) },
  countNonzero: {
    options: [],
    build: (reducing, node) => reducing.accumulate("sum", castBits(node, "bool"), undefined),
  },
};

const statisticFor = (name: string): Statistic => statistics[name.replace(/^nan/, "")] as Statistic;

/** The options that a reduction of this name has, besides its axes. */
export const optionsOfReduction = (name: string): readonly (keyof Details)[] => statisticFor(name).options;

/** Reduces by name. Those named nan... skip NaN; in the others it spreads. */
export function reduceNode(
  name: string,
  aggregator: Aggregator,
  node: Node,
  given: Partial<Record<keyof Details, unknown>> = {},
): Node {
  return statisticFor(name).build(new Reducing(name, aggregator, name.startsWith("nan")), node, {
    dtype: given.dtype === undefined ? undefined : checkDType(name, given.dtype),
    correction: checkNumber(name, "correction", given.correction ?? 0),
  });
}

/** The same over all axes, as a node with none. */
export const reduceAll = (name: string, node: Node): Node =>
  pickAxes(reduceNode(name, overAxes(name, range(node.shape.length)), node), []);
