// Each value is a function of the seed and its row-major position, so none depends on chunks or workers.
import { createHash, randomBytes } from "node:crypto";

import type { Shape } from "../../core/boxes.js";
import { publicFunction, variadic } from "../../core/calls.js";
import { type DType, type FloatDType, type IntegerDType, isFloat, isInteger } from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { range } from "../../core/lists.js";
import { checkShape } from "../../core/ndarrays.js";
import { checkFlag, checkInteger, checkNumber, checkOptions } from "../../core/options.js";
import { decodeCell, encodeCells, isScalar } from "../../core/scalars.js";
import { castBits } from "../expr/casts.js";
import { constantLike, positions } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import type { LazyArray } from "../lazy-array.js";
import { readArguments } from "./arguments.js";
import { create, type CreationOptions, type ShapeLike } from "./creation.js";

interface RandomOptions<D extends DType> extends CreationOptions<D> {
  /** Without one, the array gets a random seed of its own, and keeps it. */
  readonly seed?: number | bigint | undefined;
}

export interface UniformOptions<D extends FloatDType = FloatDType> extends RandomOptions<D> {
  /** Default: 0. */
  readonly low?: number | undefined;
  /** Default: 1. */
  readonly high?: number | undefined;
}

/** Neighbouring seeds must not give neighbouring keys, whose streams would be shifts of each other. */
function keyFor(operation: string, seed: unknown, stream = ""): bigint {
  if (seed === undefined) return randomBytes(8).readBigInt64LE();
  const whole = typeof seed === "bigint" ? seed : checkInteger(operation, "seed", seed);
  return createHash("sha256").update(`${operation} ${whole}${stream}`).digest().readBigInt64LE();
}

function unitInterval(shape: Shape, key: bigint): Node {
  const counter = positions(shape, range(shape.length));
  return ops.random(counter, key);
}

/** The float of a dtype that is next above or below another. */
function nextFloat(from: number, direction: 1 | -1, dtype: FloatDType): number {
  const sign = from === 0 ? direction : Math.sign(from);
  // The bits of positive floats count up with their values.
  const bytes = encodeCells("random.uniform", [Math.abs(from)], dtype);
  const counting = dtype === "float32" ? "uint32" : "uint64";
  const next = BigInt(decodeCell(bytes, counting)) + BigInt(sign * direction);
  return sign * decodeCell(encodeCells("random.uniform", [next], counting), dtype);
}

/** Rounding can carry a value up to `high`, which then becomes the float just short of it. */
function shortOfHigh(values: Node, low: number, high: number, dtype: FloatDType): Node {
  const round = dtype === "float32" ? Math.fround : Number;
  const end = round(high);
  const onlyFloatIsInside = end === round(low) && (low < high ? end < high : end > high);
  if (low === high || onlyFloatIsInside) return values;
  return low < high
    ? ops.minimum(values, nextFloat(end, -1, dtype))
    : ops.maximum(values, nextFloat(end, 1, dtype));
}

/**
 * Values spread evenly from `low` up to, but never reaching, `high`.
 * @differs The shape comes first, and the generator is our own.
 */
export const uniform = publicFunction(
  "random.uniform",
  <D extends FloatDType = "float64">(
    shape: ShapeLike,
    options?: UniformOptions<D>,
  ): LazyArray<NoInfer<D>> => {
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
        values = ops.multiply(
          ops.floor(ops.multiply(values, constantLike(values, 2 ** 24))),
          constantLike(values, 2 ** -24),
        );
      if (low === 0 && high === 1) return castBits(values, dtype);
      return shortOfHigh(castBits(ops.add(ops.multiply(values, width), low), dtype), low, high, dtype);
    });
  },
);

export interface NormalOptions<D extends FloatDType = FloatDType> extends RandomOptions<D> {
  /** The mean. Default: 0. */
  readonly loc?: number | undefined;
  /** The standard deviation. Default: 1. */
  readonly scale?: number | undefined;
}

/**
 * Normally distributed values.
 * @differs The shape comes first, and the generator is our own.
 */
export const normal = publicFunction(
  "random.normal",
  <D extends FloatDType = "float64">(shape: ShapeLike, options?: NormalOptions<D>): LazyArray<NoInfer<D>> => {
    const operation = "random.normal";
    const {
      seed,
      loc = 0,
      scale = 1,
      ...rest
    } = checkOptions(operation, options, ["seed", "loc", "scale", "dtype", "chunks"]);
    if (checkNumber(operation, "scale", scale) < 0) throw invalid(operation, "scale", "0 or more", scale);
    return create(operation, rest, "float64", (dtype) => {
      if (!isFloat(dtype)) throw invalid(operation, "the dtype", "float32 or float64", dtype);
      const draw = (stream: string): Node =>
        unitInterval(checkShape(operation, shape), keyFor(operation, seed, stream));
      // The transform of Box and Muller.
      const radius = ops.sqrt(ops.multiply(ops.log(ops.add(ops.multiply(draw("radius"), -1), 1)), -2));
      const standard = ops.multiply(radius, ops.cos(ops.multiply(draw("angle"), 2 * Math.PI)));
      return castBits(ops.add(ops.multiply(standard, scale), checkNumber(operation, "loc", loc)), dtype);
    });
  },
);

export interface IntegersOptions<D extends IntegerDType = IntegerDType> extends RandomOptions<D> {
  /** Default: 0. */
  readonly low?: number | bigint | undefined;
  readonly high: number | bigint;
  /** Whether `high` itself may come. Default: false. */
  readonly endpoint?: boolean | undefined;
}

type Bounded<D extends IntegerDType> = Omit<IntegersOptions<D>, "low" | "high">;

function drawIntegers<D extends IntegerDType = "int64">(
  shape: ShapeLike,
  options: IntegersOptions<D>,
): LazyArray<NoInfer<D>>;
function drawIntegers<D extends IntegerDType = "int64">(
  low: number | bigint,
  high: number | bigint,
  ...rest:
    | [size: ShapeLike, options?: Bounded<D>]
    | [options?: Bounded<D> & { readonly size?: ShapeLike | undefined }]
): LazyArray<NoInfer<D>>;
function drawIntegers(...given: unknown[]): LazyArray {
  const operation = "random.integers";
  const positional = isScalar(given[1])
    ? (["low", "high", "size"] as const)
    : (["size", "low", "high"] as const);
  const {
    size = [],
    low = 0,
    high,
    endpoint,
    seed,
    ...rest
  } = readArguments(operation, given, positional, ["endpoint", "seed", "dtype", "chunks"]);
  const whole = (name: string, value: unknown): bigint =>
    typeof value === "bigint" ? value : BigInt(checkInteger(operation, name, value));
  const [first, last] = [
    whole("low", low),
    whole("high", high) - (checkFlag(operation, "endpoint", endpoint, false) ? 0n : 1n),
  ];
  if (last < first) throw invalid(operation, "high", `above low, which is ${first}`, high);
  return create(operation, rest as CreationOptions, "int64", (dtype) => {
    if (!isInteger(dtype)) throw invalid(operation, "the dtype", "an integer type", dtype);
    encodeCells(operation, [first, last], dtype);
    const shape = checkShape(operation, size);
    const counter = positions(shape, range(shape.length));
    const inputs = [
      counter,
      constantLike(counter, keyFor(operation, seed)),
      constantLike(counter, last - first, "uint64"),
    ];
    return castBits(ops.add(ops.randomUpTo(...inputs), BigInt.asIntN(64, first)), dtype);
  });
}

/**
 * Whole numbers spread evenly from `low` up to `high`.
 * @differs The shape may come first, as for the others, and the generator is our own.
 */
export const integers = publicFunction("random.integers", drawIntegers, {
  ...variadic,
  thirdMayBeList: true,
});
