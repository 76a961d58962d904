// Each value is a function of the seed and its row-major position, so none depends on chunks or workers.
import { createHash, randomBytes } from "node:crypto";

import type { Shape } from "../../core/boxes.js";
import { type FloatDType, isFloat } from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { range } from "../../core/lists.js";
import { checkShape } from "../../core/ndarrays.js";
import { checkInteger, checkNumber, checkOptions } from "../../core/options.js";
import { apply, castBits, like, map, positions } from "../expr/build.js";
import type { Node } from "../expr/nodes.js";
import type { LazyArray } from "../lazy-array.js";
import { create, type CreationOptions, type ShapeLike } from "./creation.js";

export interface UniformOptions<D extends FloatDType = FloatDType> extends CreationOptions<D> {
  /** Without one, the array gets a random seed of its own, and keeps it. */
  readonly seed?: number | bigint | undefined;
  /** Default: 0. */
  readonly low?: number | undefined;
  /** Default: 1. */
  readonly high?: number | undefined;
}

/** Neighbouring seeds must not give neighbouring keys, whose streams would be shifts of each other. */
function keyFor(operation: string, seed: unknown): bigint {
  if (seed === undefined) return randomBytes(8).readBigInt64LE();
  const whole = typeof seed === "bigint" ? seed : checkInteger(operation, "seed", seed);
  return createHash("sha256").update(`${operation} ${whole}`).digest().readBigInt64LE();
}

function unitInterval(shape: Shape, key: bigint): Node {
  const counter = positions(shape, range(shape.length));
  return map({ kernel: "random:int64" }, "float64", [counter, like(counter, key)]);
}

/** Values spread evenly from `low` up to `high`. */
export function uniform<D extends FloatDType = "float64">(
  shape: ShapeLike,
  options?: UniformOptions<D>,
): LazyArray<NoInfer<D>> {
  const operation = "random.uniform";
  const {
    seed,
    low = 0,
    high = 1,
    ...rest
  } = checkOptions(operation, options, ["seed", "low", "high", "dtype", "chunks"]);
  const width = checkNumber(
    operation,
    "high - low",
    checkNumber(operation, "high", high) - checkNumber(operation, "low", low),
  );
  return create(operation, rest, "float64", (dtype) => {
    if (!isFloat(dtype)) throw invalid(operation, "the dtype", "float32 or float64", dtype);
    let values = unitInterval(checkShape(operation, shape), keyFor(operation, seed));
    // Rounding to the nearest float32 could give 1.
    if (dtype === "float32")
      values = apply(
        "multiply",
        apply("floor", apply("multiply", values, like(values, 2 ** 24))),
        like(values, 2 ** -24),
      );
    if (low !== 0 || high !== 1)
      values = apply("add", apply("multiply", values, like(values, width)), like(values, low));
    return castBits(values, dtype);
  });
}
