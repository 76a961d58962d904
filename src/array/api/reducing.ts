// Reductions on nodes. Each keeps the reduced axes, with length 1.
import { type DType, isFloat, isTime, isTimedelta, kindOfDType } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { at, product } from "../../core/lists.js";
import type { Scalar } from "../../core/scalars.js";
import { formatShape } from "../../core/sizes.js";
import { NaT } from "../../core/times.js";
import {
  apply,
  castBits,
  choose,
  constant,
  fold,
  guard,
  like,
  not,
  reinterpret,
  test,
} from "../expr/build.js";
import type { Node } from "../expr/nodes.js";
import { truncatedQuotient } from "./time-arithmetic.js";
import { countsOf, isNaT } from "./time-units.js";

export type Extreme = "min" | "max";

/** One call's reduction: the axes, and whether NaN is skipped. */
export class Reducing {
  readonly #operation: string;
  readonly #axes: readonly number[];
  readonly #skipsNaN: boolean;

  constructor(operation: string, axes: readonly number[], skipsNaN: boolean) {
    this.#operation = operation;
    this.#axes = axes;
    this.#skipsNaN = skipsNaN;
  }

  /** Sums and products accumulate in 64 bits, whatever the result's dtype. */
  accumulate(reducer: "sum" | "prod", node: Node, wanted: DType | undefined): Node {
    const widened = { bool: "int64", signed: "int64", unsigned: "uint64" } as Record<
      string,
      DType | undefined
    >;
    const dtype = wanted ?? widened[kindOfDType(node.dtype)] ?? node.dtype;
    if (isTime(dtype) || isTime(node.dtype))
      return this.#sumTimes(node, reducer === "sum" && dtype === node.dtype);
    const identity = reducer === "sum" ? 0 : 1;
    const terms = castBits(this.#withoutNaN(node, identity), dtype);
    if (dtype === "bool") return this.truth(reducer === "sum" ? "max" : "min", terms);
    return castBits(
      this.#fold(reducer, castBits(terms, isFloat(dtype) ? "float64" : "int64"), identity),
      dtype,
    );
  }

  mean(node: Node, wanted: DType | undefined): Node {
    if (isTime(node.dtype)) {
      const total = this.#sumTimes(node, (wanted ?? node.dtype) === node.dtype);
      const count = this.#count(node);
      if (count === 0) return like(total, NaT);
      return choose(
        isNaT(total),
        total,
        reinterpret(truncatedQuotient(countsOf(total), like(total, count, "int64")), node.dtype),
      );
    }
    const dtype = wanted ?? (isFloat(node.dtype) ? node.dtype : "float64");
    const total = castBits(this.accumulate("sum", node, isFloat(dtype) ? "float64" : dtype), "float64");
    return castBits(apply("divide", total, this.#present(node, total)), dtype);
  }

  /** In float64. */
  variance(node: Node, correction: number): Node {
    if (isTime(node.dtype)) this.#refuse(node);
    const skips = this.#skipsNaN && isFloat(node.dtype);
    const squares = this.#fold(skips ? "nanDeviations" : "deviations", castBits(node, "float64"), 0);
    const freedom = apply("subtract", this.#present(node, squares), like(squares, correction));
    if (!skips) return apply("divide", squares, apply("maximum", freedom, like(freedom, 0)));
    return choose(
      test("lessEqual", freedom, like(freedom, 0)),
      like(squares, NaN),
      apply("divide", squares, freedom),
    );
  }

  extreme(which: Extreme, node: Node): Node {
    if (isTime(node.dtype)) {
      const shift = this.#timeShift(which);
      const shifted = this.#fold(which, apply("subtract", countsOf(node), like(node, shift, "int64")));
      return reinterpret(apply("add", shifted, like(shifted, shift)), node.dtype);
    }
    const found = this.#fold(which, this.#withoutNaN(node, which === "min" ? Infinity : -Infinity));
    return this.#skipsNaN && isFloat(node.dtype)
      ? choose(this.#hasNumber(node), found, like(found, NaN))
      : found;
  }

  position(which: Extreme, node: Node): Node {
    if (isTime(node.dtype))
      return this.#fold(
        `arg${which}`,
        apply("subtract", countsOf(node), like(node, which === "max" ? 1 : 0, "int64")),
      );
    const found = this.#fold(`arg${which}`, this.#withoutNaN(node, which === "min" ? Infinity : -Infinity));
    if (!this.#skipsNaN || !isFloat(node.dtype)) return found;
    return guard(found, this.#hasNumber(node), `${this.#operation} met a slice that is all NaN`);
  }

  /** "max" is whether any cell is true, and "min" whether all are. */
  truth(which: Extreme, node: Node): Node {
    return this.#fold(which, castBits(node, "bool"), which === "min");
  }

  /** NaT is the lowest int64, and taking 1 away wraps it round to the highest. So it can be made to win or lose. */
  #timeShift(which: Extreme): number {
    return (which === "max") !== this.#skipsNaN ? 1 : 0;
  }

  #sumTimes(node: Node, isAllowed: boolean): Node {
    if (!isAllowed || !isTimedelta(node.dtype)) this.#refuse(node);
    const total = this.#fold("sum", countsOf(node), 0);
    return reinterpret(choose(this.truth("max", isNaT(node)), like(total, NaT), total), node.dtype);
  }

  #withoutNaN(node: Node, substitute: number): Node {
    return this.#skipsNaN && isFloat(node.dtype)
      ? choose(test("isnan", node), like(node, substitute), node)
      : node;
  }

  #hasNumber(node: Node): Node {
    return this.truth("max", not(test("isnan", node)));
  }

  #count({ shape }: Node): number {
    return product(this.#axes.map((axis) => at(shape, axis)));
  }

  /** How many cells count towards each result, as float64. */
  #present(node: Node, result: Node): Node {
    if (!this.#skipsNaN || !isFloat(node.dtype)) return like(result, this.#count(node), "float64");
    return this.#fold("sum", castBits(not(test("isnan", node)), "float64"), 0);
  }

  #fold(reducer: string, node: Node, identity?: Scalar): Node {
    const folded = fold(reducer, node, this.#axes);
    if (!node.shape.includes(0)) return folded;
    if (identity !== undefined || this.#count(node) > 0)
      return constant(this.#operation, identity ?? 0, folded.dtype, folded.shape);
    throw new TilewiseError(
      "INVALID_VALUE",
      this.#operation,
      `it has no value over an empty axis, and the shape is ${formatShape(node.shape)}`,
      {
        received: node.shape,
      },
    );
  }

  #refuse({ dtype }: Node): never {
    throw new TilewiseError("DTYPE_MISMATCH", this.#operation, `it is not defined for ${dtype}`, {
      received: dtype,
      remedy: 'For the plain counts, use astype("int64").',
    });
  }
}
