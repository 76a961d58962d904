// Evenly spaced values, and grids of them.
import { publicFunction, variadic } from "../../core/calls.js";
import { type DType, isDatetime, isFloat, isInteger, isTime, storageOf } from "../../core/dtypes.js";
import { invalid, TilewiseError } from "../../core/errors.js";
import { at, isPlainObject, range } from "../../core/lists.js";
import { isRecord } from "../../core/ndarrays.js";
import { checkChoice, checkFlag, checkInteger, checkOptions } from "../../core/options.js";
import { decodeCell, defaultDType, encodeCells, isScalar, toCell, WeakFloat } from "../../core/scalars.js";
import { arrayFunction } from "../deferred/lifting.js";
import { castBits } from "../expr/casts.js";
import { constantLike, positions } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import { noAxis } from "../expr/transform.js";
import type { LazyArray } from "../lazy-array.js";
import type { ArraysLike, DTypeFor } from "../result-types.js";
import { readArguments } from "./arguments.js";
import { toLazyArray } from "./asarray.js";
import { create, type CreationOptions } from "./creation.js";
import { broadcastArrays, ravel, withAxes } from "./manipulation.js";

type Bound = number | bigint | Date | WeakFloat;

function countSteps(start: number | bigint, stop: number | bigint, step: number | bigint): number {
  const bounds = [start, stop, step];
  if (!bounds.every((bound) => typeof bound === "bigint" || Number.isSafeInteger(bound))) {
    return Math.max(0, Math.ceil((Number(stop) - Number(start)) / Number(step)));
  }
  const [span, stride] = [BigInt(stop) - BigInt(start), BigInt(step)];
  return Math.max(0, Number((span + stride - (stride > 0n ? 1n : -1n)) / stride));
}

/** Cell i is `first + i * (second - first)`, in the dtype's own arithmetic, which is how NumPy rounds. */
function progression(start: number | bigint, step: number | bigint, length: number, dtype: DType): Node {
  const index = positions([length], [0]);
  const next =
    typeof start === "bigint" && (typeof step === "bigint" || Number.isInteger(step))
      ? start + BigInt(step)
      : Number(start) + Number(step);
  const bytes = encodeCells("arange", [length > 0 ? start : 0, length > 1 ? next : 0], dtype);
  const [first, second] = [decodeCell(bytes, storageOf(dtype), 0), decodeCell(bytes, storageOf(dtype), 1)];
  const steps = isFloat(dtype) ? castBits(index, dtype) : index;
  const value = (cell: number | bigint): Node =>
    constantLike(steps, isFloat(dtype) ? cell : BigInt.asIntN(64, BigInt(cell)));
  const stride =
    length < 2 ? 0 : isFloat(dtype) ? Number(second) - Number(first) : BigInt(second) - BigInt(first);
  const line = ops.add(ops.multiply(steps, value(stride)), value(first));
  if (!isFloat(dtype)) return castBits(line, dtype);
  const round = dtype === "float32" ? Math.fround : Number;
  const reachesSecond = length < 2 || round(Number(first) + round(Number(stride))) === second;
  return reachesSecond ? line : ops.where(ops.equal(index, constantLike(index, 1)), value(second), line);
}

function stepThrough<T extends Bound, D extends DType = DTypeFor<T>>(
  stop: T,
  options?: CreationOptions<D>,
): LazyArray<NoInfer<D>>;
function stepThrough<T extends Bound, D extends DType = DTypeFor<T>>(
  start: T,
  stop: Bound | null | undefined,
  options?: CreationOptions<D>,
): LazyArray<NoInfer<D>>;
function stepThrough<T extends Bound, D extends DType = DTypeFor<T>>(
  start: T,
  stop: Bound | null | undefined,
  step: Exclude<Bound, Date> | undefined,
  options?: CreationOptions<D>,
): LazyArray<NoInfer<D>>;
function stepThrough(...parameters: unknown[]): LazyArray {
  const hasOptions = parameters.length > 3 || (parameters.length > 1 && isPlainObject(parameters.at(-1)));
  const options = hasOptions ? (parameters.pop() as CreationOptions | undefined) : undefined;
  const [first, second, third] = parameters;
  const bounds = (
    second === undefined || second === null ? [0, first, third ?? 1] : [first, second, third ?? 1]
  ).map((bound) => {
    const isFinite =
      isScalar(bound) &&
      typeof bound !== "boolean" &&
      Number.isFinite(Number(bound instanceof WeakFloat ? bound.value : bound));
    if (!isFinite) throw invalid("arange", "each bound", "a finite number, a bigint or a Date", bound);
    return bound;
  });
  const given = parameters.filter(isScalar).map(defaultDType);
  const isWhole =
    given.includes("int64") &&
    bounds.every((bound) => typeof bound === "bigint" || Number.isSafeInteger(bound));

  return create("arange", options, given.find(isDatetime) ?? (isWhole ? "int64" : "float64"), (dtype) => {
    if (dtype === "bool") throw invalid("arange", "the dtype", "a number or time type", dtype);
    const numbers = bounds.map((bound) =>
      bound instanceof WeakFloat
        ? bound.value
        : typeof bound === "object" || isTime(dtype)
          ? toCell("arange", bound, dtype)
          : bound,
    );
    const [start, stop, step] = [at(numbers, 0), at(numbers, 1), at(numbers, 2)];
    if (Number(step) === 0)
      throw new TilewiseError("INVALID_ARGUMENT", "arange", "the step must not be zero", { received: step });
    const length = countSteps(start, stop, step);
    if (length > Number.MAX_SAFE_INTEGER)
      throw new TilewiseError("TOO_LARGE", "arange", "the range has more than 2^53 values");
    return progression(
      Number.isSafeInteger(start) && !isFloat(dtype) ? BigInt(start) : start,
      step,
      length,
      dtype,
    );
  });
}

/** Evenly spaced values from `start` up to but not including `stop`; with one bound, from 0. */
export const arange = publicFunction("arange", stepThrough, { most: 4 });

export interface LinspaceOptions<D extends DType = DType> extends CreationOptions<D> {
  /** How many values. Default: 50. */
  readonly num?: number | undefined;
  /** Whether `stop` is the last of them, which is the default. */
  readonly endpoint?: boolean | undefined;
}

/**
 * A number of evenly spaced values from `start` to `stop`.
 * @differs The ends are numbers, not arrays.
 */
export const linspace = publicFunction(
  "linspace",
  <D extends DType = "float64">(
    start: number | bigint,
    stop: number | bigint,
    ...rest: [num?: number, options?: LinspaceOptions<D>] | [options: LinspaceOptions<D>]
  ): LazyArray<NoInfer<D>> => {
    const {
      num = 50,
      endpoint,
      ...options
    } = readArguments("linspace", rest, ["num"], ["endpoint", "dtype", "chunks"]);
    const [first, last] = [
      Number(toCell("linspace", start, "float64")),
      Number(toCell("linspace", stop, "float64")),
    ];
    const [count, hasEnd] = [
      checkInteger("linspace", "num", num, 0),
      checkFlag("linspace", "endpoint", endpoint, true),
    ];
    const steps = Math.max(1, hasEnd ? count - 1 : count);
    const [places, step] = [castBits(positions([count], [0]), "float64"), (last - first) / steps];
    // A step may be too small for a float, where the distances are not.
    const line = ops.add(
      step === 0 ? ops.multiply(ops.divide(places, steps), last - first) : ops.multiply(places, step),
      first,
    );
    const values = ops.where(ops.less(places, steps), line, constantLike(line, last));
    return create("linspace", options as CreationOptions, "float64", (dtype) =>
      castBits(isInteger(dtype) ? ops.floor(values) : values, dtype),
    );
  },
  variadic,
);

interface GridOptions {
  /** With `"xy"`, the default, the first two axes are swapped. */
  readonly indexing?: "xy" | "ij" | undefined;
  /** Whether each array keeps length 1 on the other axes. */
  readonly sparse?: boolean | undefined;
}

function grids<const Arrays extends readonly LazyArray[]>(...arrays: Arrays): ArraysLike<Arrays>;
function grids<const Arrays extends readonly LazyArray[]>(
  ...arraysAndOptions: [...arrays: Arrays, options: GridOptions]
): ArraysLike<Arrays>;
function grids(...given: unknown[]): LazyArray[] {
  const hasOptions = isRecord(given.at(-1));
  const { indexing = "xy", sparse } = checkOptions(
    "meshgrid",
    hasOptions ? (given.pop() as GridOptions) : undefined,
    ["indexing", "sparse"],
  );
  const lines = given.map((line) => ravel(toLazyArray("meshgrid", line)));
  const swaps = checkChoice("meshgrid", "indexing", indexing, ["xy", "ij"]) === "xy" && lines.length > 1;
  const order = range(lines.length).map((axis) => (swaps && axis < 2 ? 1 - axis : axis));
  const thin = lines.map((line, place) =>
    withAxes(
      line,
      order.map((own) => (own === place ? 0 : noAxis)),
    ),
  );
  return checkFlag("meshgrid", "sparse", sparse, false) ? thin : broadcastArrays(...thin);
}

/** For each of some coordinates, its value at every point of their grid. */
export const meshgrid = arrayFunction("meshgrid", grids, { ...variadic, thirdMayBeList: true });
