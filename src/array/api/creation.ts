// Functions that make arrays: from data, from one value, as ranges, and as triangles and diagonals.
import { publicFunction, variadic } from "../../core/calls.js";
import { checkDType, type DType, isDatetime, isInteger, isTime } from "../../core/dtypes.js";
import { invalid, TilewiseError } from "../../core/errors.js";
import { at, isPlainObject, range } from "../../core/lists.js";
import { checkShape, isRecord } from "../../core/ndarrays.js";
import {
  checkChoice,
  checkFlag,
  checkInteger,
  checkOptions,
  checkReach,
  isAbsent,
} from "../../core/options.js";
import { defaultDType, isScalar, type Scalar, toCell, WeakFloat } from "../../core/scalars.js";
import { Delayed } from "../../delayed/delayed.js";
import { checkChunks, type Chunks } from "../chunk-choice.js";
import { arrayFunction } from "../deferred/array-function.js";
import { castBits, foreignCells } from "../expr/casts.js";
import { constant, emptyNode, positions } from "../expr/constants.js";
import { nextSerial, type Node } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import { noAxis } from "../expr/transform.js";
import { broadcast, pickAxes } from "../expr/views.js";
import { LazyArray, nodeOf } from "../lazy-array.js";
import type { ArraysLike, DTypeFor, Operand } from "../result-types.js";
import { concatNodes } from "../routines/concatenate.js";
import { diagonalFrom, diagonalNumbers, isOnDiagonal } from "./compositions/diagonals.js";
import { countSteps, progression } from "./compositions/ranges.js";
import { broadcastArrays, ravel } from "./manipulation.js";
import { readArguments, type ShapeLike } from "./support/arguments.js";
import { checkRank } from "./support/axes.js";
import {
  arrayLike,
  asDeclared,
  chunked,
  create,
  type CreationOptions,
  ofDType,
  withAxes,
  withChunksOf,
} from "./support/results.js";
import { type AsArrayOptions, convertToArray, toLazyArray } from "./support/to-array.js";

export type { CreationOptions } from "./support/results.js";
export type { AsArrayOptions } from "./support/to-array.js";

/** A lazy array of data in memory, which is copied unless `copy` is false. */
export const asarray = arrayFunction(
  "asarray",
  <const T extends Operand, D extends DType = DTypeFor<T>>(
    data: T,
    options?: AsArrayOptions<D>,
  ): LazyArray<NoInfer<D>> =>
    asDeclared(
      convertToArray("asarray", data, checkOptions("asarray", options, ["dtype", "shape", "chunks", "copy"])),
    ),
);

export interface FromDelayedOptions<D extends DType = DType> {
  readonly shape: readonly number[];
  readonly dtype: D;
  /** Default: one chunk. */
  readonly chunks?: Chunks | undefined;
}

/** An array whose cells a task returns, as an ndarray or a flat typed array. */
export const fromDelayed = publicFunction(
  "fromDelayed",
  <D extends DType>(value: Delayed, options: FromDelayedOptions<D>): LazyArray<D> => {
    const operation = "fromDelayed";
    const given = checkOptions(operation, options, ["shape", "dtype", "chunks"]);
    if (!(value instanceof Delayed)) throw invalid(operation, "the first argument", "a delayed value", value);
    if (given.shape === undefined || given.dtype === undefined)
      throw invalid(operation, "both shape and dtype", "given", undefined);
    const shape = checkShape(operation, given.shape);
    const resultDType = checkDType(operation, given.dtype);
    const node = foreignCells(resultDType, (dtype) => ({
      kind: "delayed",
      shape,
      dtype,
      inputs: [],
      value,
      resultDType,
      serial: nextSerial(),
    }));
    return new LazyArray(node, checkChunks(operation, given.chunks ?? -1, shape, resultDType));
  },
);

function filled(
  operation: string,
  shape: ShapeLike,
  value: Scalar,
  options: CreationOptions | undefined,
): LazyArray {
  const lengths = checkShape(operation, shape);
  if (!isScalar(value)) throw invalid(operation, "the value", "a number, bigint, boolean or Date", value);
  return create(operation, options, defaultDType(value), (dtype) =>
    constant(operation, value, dtype, lengths),
  );
}

export const zeros = publicFunction(
  "zeros",
  <D extends DType = "float64">(shape: ShapeLike, options?: CreationOptions<D>): LazyArray<NoInfer<D>> =>
    asDeclared(filled("zeros", shape, 0, options)),
);

export const ones = publicFunction(
  "ones",
  <D extends DType = "float64">(shape: ShapeLike, options?: CreationOptions<D>): LazyArray<NoInfer<D>> =>
    asDeclared(filled("ones", shape, 1, options)),
);

export const full = publicFunction(
  "full",
  <T extends Scalar, D extends DType = DTypeFor<T>>(
    shape: ShapeLike,
    value: T,
    options?: CreationOptions<D>,
  ): LazyArray<NoInfer<D>> => asDeclared(filled("full", shape, value, options)),
);

/** @differs Its cells are zeros. */
export const empty = publicFunction(
  "empty",
  <D extends DType = "float64">(shape: ShapeLike, options?: CreationOptions<D>): LazyArray<NoInfer<D>> =>
    asDeclared(filled("empty", shape, 0, options)),
);

function filledLike(
  operation: string,
  x: unknown,
  value: Scalar,
  options: CreationOptions | undefined,
): LazyArray {
  const model = toLazyArray(operation, x);
  const given = checkOptions(operation, options, ["dtype", "chunks"]);
  const array = filled(operation, model.shape, value, { ...given, dtype: given.dtype ?? model.dtype });
  return given.chunks === undefined ? withChunksOf(nodeOf(array), model) : array;
}

/** The signature of a function that makes an array in the shape of another. */
type Like<Rest extends unknown[] = []> = <D extends DType, To extends DType = D>(
  x: LazyArray<D>,
  ...rest: [...Rest, options?: CreationOptions<To>]
) => LazyArray<NoInfer<To>>;

const likeFunction = (name: string, value: number): Like =>
  arrayFunction(name, (x, options) => asDeclared(filledLike(name, x, value, options)));

export const zerosLike = likeFunction("zerosLike", 0);
export const onesLike = likeFunction("onesLike", 1);
/** @differs Its cells are zeros. */
export const emptyLike = likeFunction("emptyLike", 0);
export const fullLike = arrayFunction<Like<[value: Scalar]>>("fullLike", (x, value, options) =>
  asDeclared(filledLike("fullLike", x, value, options)),
);

type Bound = number | bigint | Date | WeakFloat;

function checkBound(bound: unknown): Bound {
  const isNumeric = isScalar(bound) && typeof bound !== "boolean";
  if (isNumeric && Number.isFinite(Number(bound instanceof WeakFloat ? bound.value : bound))) return bound;
  throw invalid("arange", "each bound", "a finite number, a bigint or a Date", bound);
}

/** A bound as a number, which for a time is a count of the dtype's units. */
function boundAsNumber(bound: Bound, dtype: DType): number | bigint {
  if (bound instanceof WeakFloat) return bound.value;
  return typeof bound === "object" || isTime(dtype) ? toCell("arange", bound, dtype) : bound;
}

function makeRange<T extends Bound, D extends DType = DTypeFor<T>>(
  stop: T,
  options?: CreationOptions<D>,
): LazyArray<NoInfer<D>>;
function makeRange<T extends Bound, D extends DType = DTypeFor<T>>(
  start: T,
  stop: Bound | null | undefined,
  options?: CreationOptions<D>,
): LazyArray<NoInfer<D>>;
function makeRange<T extends Bound, D extends DType = DTypeFor<T>>(
  start: T,
  stop: Bound | null | undefined,
  step: Exclude<Bound, Date> | undefined,
  options?: CreationOptions<D>,
): LazyArray<NoInfer<D>>;
function makeRange(...parameters: unknown[]): LazyArray {
  const hasOptions = parameters.length > 3 || (parameters.length > 1 && isPlainObject(parameters.at(-1)));
  const options = hasOptions ? (parameters.pop() as CreationOptions | undefined) : undefined;
  const [first, second, third] = parameters;
  const bounds = (isAbsent(second) ? [0, first, third ?? 1] : [first, second, third ?? 1]).map(checkBound);
  const given = parameters.filter(isScalar).map(defaultDType);
  const isWhole =
    given.includes("int64") &&
    bounds.every((bound) => typeof bound === "bigint" || Number.isSafeInteger(bound));

  return create("arange", options, given.find(isDatetime) ?? (isWhole ? "int64" : "float64"), (dtype) => {
    if (dtype === "bool") throw invalid("arange", "the dtype", "a number or time type", dtype);
    const numbers = bounds.map((bound) => boundAsNumber(bound, dtype));
    const start = at(numbers, 0);
    const stop = at(numbers, 1);
    const step = at(numbers, 2);
    if (Number(step) === 0)
      throw new TilewiseError("INVALID_ARGUMENT", "arange", "the step must not be zero", { received: step });
    const length = countSteps(start, stop, step);
    if (length > Number.MAX_SAFE_INTEGER)
      throw new TilewiseError("TOO_LARGE", "arange", "the range has more than 2^53 values");
    return progression(start, step, length, dtype);
  });
}

/** Evenly spaced values from `start` up to but not including `stop`; with one bound, from 0. */
export const arange = publicFunction("arange", makeRange, { most: 4 });

interface LinspaceOptions<D extends DType = DType> extends CreationOptions<D> {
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
    const first = Number(toCell("linspace", start, "float64"));
    const last = Number(toCell("linspace", stop, "float64"));
    const count = checkInteger("linspace", "num", num, 0);
    const hasEnd = checkFlag("linspace", "endpoint", endpoint, true);
    const steps = Math.max(1, hasEnd ? count - 1 : count);
    const places = castBits(positions([count], [0]), "float64");
    const step = (last - first) / steps;
    // A step may be too small for a float, where the distances are not.
    const line = ops.add(
      step === 0 ? ops.multiply(ops.divide(places, steps), last - first) : ops.multiply(places, step),
      first,
    );
    const values = ops.where(ops.less(places, steps), line, last);
    const make = (dtype: DType): Node => castBits(isInteger(dtype) ? ops.floor(values) : values, dtype);
    return asDeclared(create("linspace", options as CreationOptions, "float64", make));
  },
  variadic,
);

interface GridOptions {
  /** With `"xy"`, the default, the first two axes are swapped. */
  readonly indexing?: "xy" | "ij" | undefined;
  /** Whether each array keeps length 1 on the other axes. */
  readonly sparse?: boolean | undefined;
}

function makeMeshgrid<const Arrays extends readonly LazyArray[]>(...arrays: Arrays): ArraysLike<Arrays>;
function makeMeshgrid<const Arrays extends readonly LazyArray[]>(
  ...arraysAndOptions: [...arrays: Arrays, options: GridOptions]
): ArraysLike<Arrays>;
function makeMeshgrid(...given: unknown[]): LazyArray[] {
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
export const meshgrid = arrayFunction("meshgrid", makeMeshgrid, { ...variadic, thirdMayBeList: true });

/** Which diagonal: 0 is the main one, and those above it count up. */
type DiagonalArgument = [k?: number | bigint | { readonly k?: number | bigint | undefined }];

const readDiagonal = (operation: string, rest: readonly unknown[]): number =>
  checkReach(operation, "k", readArguments(operation, rest, ["k"]).k ?? 0);

type EyeOptions<D extends DType> = CreationOptions<D> & { readonly k?: number | bigint | undefined };

/** Ones on a diagonal, and zeros elsewhere. */
export const eye = publicFunction(
  "eye",
  <D extends DType = "float64">(
    rows: number,
    ...rest: [options?: EyeOptions<D>] | [columns: number | null | undefined, options?: EyeOptions<D>]
  ): LazyArray<NoInfer<D>> => {
    const { columns, k = 0, ...options } = readArguments("eye", rest, ["columns"], ["k", "dtype", "chunks"]);
    const isOne = isOnDiagonal(checkShape("eye", [rows, columns ?? rows]), checkReach("eye", "k", k));
    return asDeclared(
      create("eye", options as CreationOptions, "float64", (dtype) => castBits(isOne, dtype)),
    );
  },
  variadic,
);

function triangle(
  name: string,
  keepsLower: boolean,
): <D extends DType>(x: LazyArray<D>, ...rest: DiagonalArgument) => LazyArray<D> {
  return arrayFunction(
    name,
    <D extends DType>(x: LazyArray<D>, ...rest: DiagonalArgument): LazyArray<D> => {
      const array = toLazyArray(name, x);
      checkRank(name, "the array", array, 1);
      const node = broadcast(nodeOf(array), array.ndim === 1 ? [array.size, array.size] : array.shape);
      const isLower = ops.less(diagonalNumbers(node.shape), readDiagonal(name, rest) + (keepsLower ? 1 : 0));
      return arrayLike(keepsLower ? ops.where(isLower, node, 0) : ops.where(isLower, 0, node), array);
    },
    variadic,
  );
}

/** Zeros above a diagonal. */
export const tril = triangle("tril", true);

/** Zeros below a diagonal. */
export const triu = triangle("triu", false);

/** A matrix with a vector on its diagonal, or the diagonal of a matrix. */
export const diag = arrayFunction(
  "diag",
  <D extends DType>(x: LazyArray<D>, ...rest: DiagonalArgument): LazyArray<D> => {
    const array = toLazyArray("diag", x);
    const node = nodeOf(array);
    const offset = readDiagonal("diag", rest);
    checkRank("diag", "the array", node, 1, 2);
    if (node.shape.length === 2) return ofDType(array.dtype, diagonalFrom("diag", array, { offset }));
    const line = concatNodes([node, emptyNode(node.dtype, [Math.abs(offset)])], 0);
    const shape = checkShape("diag", [...line.shape, ...line.shape]);
    const spread = broadcast(pickAxes(line, offset >= 0 ? [0, noAxis] : [noAxis, 0]), shape);
    return ofDType(array.dtype, chunked(ops.where(isOnDiagonal(shape, offset), spread, 0)));
  },
  variadic,
);
