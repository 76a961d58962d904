// Arrays of random numbers.
import { publicFunction, variadic } from "../../core/calls.js";
import { type DType, type FloatDType, type IntegerDType, isFloat, isInteger } from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { range } from "../../core/lists.js";
import { checkShape } from "../../core/ndarrays.js";
import { checkFlag, checkInteger, checkNumber, checkOptions } from "../../core/options.js";
import { encodeCells, isScalar } from "../../core/scalars.js";
import { castBits } from "../expr/casts.js";
import { positions } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import type { LazyArray } from "../lazy-array.js";
import { keyFor, shortOfHigh, unitInterval } from "./compositions/random-streams.js";
import { readArguments, type ShapeLike } from "./support/arguments.js";
import { asDeclared, create, type CreationOptions } from "./support/results.js";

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

/** The digits of a float32, as a factor. */
const float32Steps = 2 ** 24;

/**
 * Values spread evenly from `low` up to, but never reaching, `high`.
 * @differs The shape comes first, and the generator is our own.
 */
const uniform = publicFunction(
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
    const make = (dtype: DType): Node => {
      if (!isFloat(dtype)) throw invalid(operation, "the dtype", "float32 or float64", dtype);
      let values = unitInterval(checkShape(operation, shape), keyFor(operation, seed));
      // The values are rounded down, since the nearest float32 could be 1.
      if (dtype === "float32")
        values = ops.multiply(ops.floor(ops.multiply(values, float32Steps)), 1 / float32Steps);
      if (low === 0 && high === 1) return castBits(values, dtype);
      return shortOfHigh(castBits(ops.add(ops.multiply(values, width), low), dtype), low, high, dtype);
    };
    return asDeclared(create(operation, rest, "float64", make));
  },
);

interface NormalOptions<D extends FloatDType = FloatDType> extends RandomOptions<D> {
  /** The mean. Default: 0. */
  readonly loc?: number | undefined;
  /** The standard deviation. Default: 1. */
  readonly scale?: number | undefined;
}

/**
 * Normally distributed values.
 * @differs The shape comes first, and the generator is our own.
 */
const normal = publicFunction(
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
    const make = (dtype: DType): Node => {
      if (!isFloat(dtype)) throw invalid(operation, "the dtype", "float32 or float64", dtype);
      const draw = (stream: string): Node =>
        unitInterval(checkShape(operation, shape), keyFor(operation, seed, stream));
      // This is the Box-Muller transform.
      const radius = ops.sqrt(ops.multiply(ops.log(ops.add(ops.multiply(draw("radius"), -1), 1)), -2));
      const standard = ops.multiply(radius, ops.cos(ops.multiply(draw("angle"), 2 * Math.PI)));
      return castBits(ops.add(ops.multiply(standard, scale), checkNumber(operation, "loc", loc)), dtype);
    };
    return asDeclared(create(operation, rest, "float64", make));
  },
);

interface IntegersOptions<D extends IntegerDType = IntegerDType> extends RandomOptions<D> {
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
  const first = whole("low", low);
  const last = whole("high", high) - (checkFlag(operation, "endpoint", endpoint, false) ? 0n : 1n);
  if (last < first) throw invalid(operation, "high", `above low, which is ${first}`, high);
  return create(operation, rest as CreationOptions, "int64", (dtype) => {
    if (!isInteger(dtype)) throw invalid(operation, "the dtype", "an integer type", dtype);
    // This refuses ends that the dtype cannot hold.
    encodeCells(operation, [first, last], dtype);
    const shape = checkShape(operation, size);
    const counter = positions(shape, range(shape.length));
    // The loop takes the bits of its limit as unsigned.
    const drawn = ops.randomUpTo(counter, keyFor(operation, seed), BigInt.asIntN(64, last - first));
    return castBits(ops.add(drawn, BigInt.asIntN(64, first)), dtype);
  });
}

/**
 * Whole numbers spread evenly from `low` up to `high`.
 * @differs The shape may come first, as for the others, and the generator is our own.
 */
const integers = publicFunction("random.integers", drawIntegers, {
  ...variadic,
  thirdMayBeList: true,
});

/** Arrays of random numbers, whose values depend on the seed and the position alone. */
export const random = Object.freeze({ uniform, normal, integers });
