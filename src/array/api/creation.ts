import { checkDType, type DType, isDatetime, isFloat, isTime, storageOf } from "../../core/dtypes.js";
import { invalid, TilewiseError } from "../../core/errors.js";
import { at, isPlainObject } from "../../core/lists.js";
import { checkShape } from "../../core/ndarrays.js";
import { checkOptions } from "../../core/options.js";
import {
  decodeCell,
  defaultDType,
  encodeCells,
  isScalar,
  type Scalar,
  toCell,
  WeakFloat,
} from "../../core/scalars.js";
import { checkChunks, type Chunks } from "../chunk-choice.js";
import { apply, castBits, choose, constant, like, positions, test } from "../expr/build.js";
import type { Node } from "../expr/nodes.js";
import { LazyArray } from "../lazy-array.js";
import type { DTypeFor } from "../result-types.js";

export interface CreationOptions<D extends DType = DType> {
  readonly dtype?: D | undefined;
  readonly chunks?: Chunks | undefined;
}

export type ShapeLike = number | readonly number[];

/** Checks the options that every creation function has, and wraps the node that `make` gives for the dtype. */
export function create<D extends DType>(
  operation: string,
  options: CreationOptions | undefined,
  otherwise: DType,
  make: (dtype: DType) => Node,
): LazyArray<D> {
  const { dtype = otherwise, chunks } = checkOptions(operation, options, ["dtype", "chunks"]);
  const node = make(checkDType(operation, dtype));
  return new LazyArray(node, checkChunks(operation, chunks, node.shape, node.dtype));
}

function filled<D extends DType>(
  operation: string,
  shape: ShapeLike,
  value: Scalar,
  options: CreationOptions | undefined,
): LazyArray<D> {
  const lengths = checkShape(operation, shape);
  if (!isScalar(value)) throw invalid(operation, "the value", "a number, bigint, boolean or Date", value);
  return create(operation, options, defaultDType(value), (dtype) =>
    constant(operation, value, dtype, lengths),
  );
}

export function zeros<D extends DType = "float64">(
  shape: ShapeLike,
  options?: CreationOptions<D>,
): LazyArray<NoInfer<D>> {
  return filled("zeros", shape, 0, options);
}

export function ones<D extends DType = "float64">(
  shape: ShapeLike,
  options?: CreationOptions<D>,
): LazyArray<NoInfer<D>> {
  return filled("ones", shape, 1, options);
}

export function full<T extends Scalar, D extends DType = DTypeFor<T>>(
  shape: ShapeLike,
  value: T,
  options?: CreationOptions<D>,
): LazyArray<NoInfer<D>> {
  return filled("full", shape, value, options);
}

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
    like(steps, isFloat(dtype) ? cell : BigInt.asIntN(64, BigInt(cell)));
  const stride =
    length < 2 ? 0 : isFloat(dtype) ? Number(second) - Number(first) : BigInt(second) - BigInt(first);
  const line = apply("add", apply("multiply", steps, value(stride)), value(first));
  if (!isFloat(dtype)) return castBits(line, dtype);
  const round = dtype === "float32" ? Math.fround : Number;
  const reachesSecond = length < 2 || round(Number(first) + round(Number(stride))) === second;
  return reachesSecond ? line : choose(test("equal", index, like(index, 1)), value(second), line);
}

/** Evenly spaced values from `start` up to but not including `stop`; with one bound, from 0. */
export function arange<T extends Bound, D extends DType = DTypeFor<T>>(
  stop: T,
  options?: CreationOptions<D>,
): LazyArray<NoInfer<D>>;
export function arange<T extends Bound, D extends DType = DTypeFor<T>>(
  start: T,
  stop: Bound | null | undefined,
  options?: CreationOptions<D>,
): LazyArray<NoInfer<D>>;
export function arange<T extends Bound, D extends DType = DTypeFor<T>>(
  start: T,
  stop: Bound | null | undefined,
  step: Exclude<Bound, Date> | undefined,
  options?: CreationOptions<D>,
): LazyArray<NoInfer<D>>;
export function arange(...parameters: unknown[]): LazyArray {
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
