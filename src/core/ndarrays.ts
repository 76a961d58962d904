// Arrays in JavaScript memory, as users give and get them.
import { constants } from "node:buffer";

import { addon } from "./addon.js";
import { denseStrides, type Shape } from "./boxes.js";
import { publicFunction } from "./calls.js";
import { ndarrayMaker } from "./dependencies.js";
import { type DataOf, dataOver, type DType, dtypeOfData, itemSize, type TypedArray } from "./dtypes.js";
import { invalid, TilewiseError } from "./errors.js";
import { at, isList, isPlainObject, product } from "./lists.js";
import { usableMemory } from "./machine.js";
import { checkAttached, checkInteger } from "./options.js";
import { formatShape, formatSize, MiB } from "./sizes.js";

/** An array of the npm package `ndarray`. That package's own typings cannot hold every typed array. */
export interface NdArray<Data extends TypedArray = TypedArray> {
  data: Data;
  shape: number[];
  stride: number[];
  offset: number;
  readonly dtype: string;
  readonly size: number;
  readonly order: number[];
  readonly dimension: number;
  get(...index: number[]): Data[number];
  set(...indexAndValue: (number | Data[number])[]): Data[number];
  index(...index: number[]): number;
  lo(...start: (number | null)[]): NdArray<Data>;
  hi(...shape: (number | null)[]): NdArray<Data>;
  step(...steps: (number | null)[]): NdArray<Data>;
  transpose(...axes: number[]): NdArray<Data>;
  pick(...index: (number | null)[]): NdArray<Data>;
}

/** What any strided array offers, whichever package made it. */
export interface StridedArray<Data = TypedArray> {
  readonly data: Data;
  readonly shape: readonly number[];
  readonly stride: readonly number[];
  readonly offset: number;
}

/** NumPy's limit too. */
export const mostAxes = 64;

export function checkShape(operation: string, value: unknown): number[] {
  const lengths = isList(value) ? value : [value];
  if (lengths.length > mostAxes) throw invalid(operation, "the shape", `at most ${mostAxes} lengths`, value);
  return checkCellCount(
    operation,
    Array.from(lengths, (length) => checkInteger(operation, "each length of the shape", length, 0)),
  );
}

/** Positions are doubles, so they are exact only up to 2^53. */
export function checkCellCount<S extends Shape>(operation: string, shape: S): S {
  if (product(shape.filter((length) => length > 0)) <= Number.MAX_SAFE_INTEGER) return shape;
  throw new TilewiseError("TOO_LARGE", operation, `shape ${formatShape(shape)} has more than 2^53 cells`, {
    received: shape,
  });
}

/** Wraps a typed array, without copying, as a row-major ndarray. */
export const ndarray = publicFunction(
  "ndarray",
  <Data extends TypedArray>(data: Data, shape?: readonly number[]): NdArray<Data> => {
    if (!dtypeOfData(data)) throw invalid("ndarray", "the data", "a typed array", data);
    checkAttached("ndarray", "the data", data);
    const lengths = checkShape("ndarray", shape ?? data.length);
    if (product(lengths) !== data.length) {
      const problem = `shape ${formatShape(lengths)} has ${product(lengths)} cells, but the data has ${data.length}`;
      throw new TilewiseError("SHAPE_MISMATCH", "ndarray", problem, { received: lengths });
    }
    return ndarrayMaker()(data as Float64Array, lengths) as unknown as NdArray<Data>;
  },
);

export function isStridedArray(value: unknown): value is StridedArray<unknown> {
  if (typeof value !== "object" || value === null || !("data" in value)) return false;
  const { shape, stride, offset } = value as Partial<StridedArray<unknown>>;
  return isList(shape) && isList(stride) && typeof offset === "number";
}

/** An object of named things, such as options, as opposed to an object literal that describes an ndarray. */
export function isRecord(value: unknown): value is Record<string, unknown> {
  return isPlainObject(value) && !isStridedArray(value);
}

/** The layout of a strided array, checked, since `ndarray` lets any be made. */
export function checkLayout<Data extends ArrayLike<unknown>>(
  operation: string,
  array: StridedArray<Data>,
): StridedArray<Data> {
  const { data } = array;
  checkAttached(operation, "the ndarray", data);
  const shape = checkShape(operation, array.shape);
  const stride = shape.map((_, axis) => checkInteger(operation, "each stride", array.stride[axis]));
  const offset = checkInteger(operation, "the offset", array.offset);
  const reach = (side: (a: number, b: number) => number): number =>
    shape.reduce((position, length, axis) => position + side(0, (length - 1) * at(stride, axis)), offset);
  if (product(shape) > 0 && (reach(Math.min) < 0 || reach(Math.max) >= data.length)) {
    const problem = `an ndarray of shape ${formatShape(shape)} reaches outside its ${data.length} cells of data`;
    throw new TilewiseError("SHAPE_MISMATCH", operation, problem, { received: shape });
  }
  return { data, shape, stride, offset };
}

/** Whether an array's cells lie side by side in row-major order. */
export function isDense({ shape, stride }: StridedArray<unknown>): boolean {
  return denseStrides(shape).every((dense, axis) => stride[axis] === dense || shape[axis] === 1);
}

export function stridedOver<Data>(data: Data, shape: Shape): StridedArray<Data> {
  return { data, shape, stride: denseStrides(shape), offset: 0 };
}

/** The most bytes that this JavaScript engine lets one typed array hold. */
export const longestBuffer = constants.MAX_LENGTH;

/** A new typed array of zeros. */
export function allocateData<D extends DType>(operation: string, dtype: D, cells: number): DataOf<D> {
  const bytes = cells * itemSize(dtype);
  let data: DataOf<D>;
  try {
    data = dataOver(dtype, new ArrayBuffer(bytes));
  } catch (cause) {
    throw new TilewiseError("OUT_OF_MEMORY", operation, `${formatSize(bytes)} could not be allocated`, {
      cause,
    });
  }
  if (bytes >= 4 * MiB) addon().preferHugePages(data);
  return data;
}

/** The cells of a strided array in row-major order, in new memory. */
export function copyDense<D extends DType>(operation: string, dtype: D, array: StridedArray): DataOf<D> {
  const { data, shape, stride, offset } = array;
  // An ndarray that repeats its cells can stand for any number of them.
  if (product(shape) > data.length) checkHoldable(operation, { shape, dtype });
  const copy = allocateData(operation, dtype, product(shape));
  if (copy.length > 0)
    addon().copyCells(shape, itemSize(dtype), [copy, 0, denseStrides(shape)], [data, offset, stride]);
  return copy;
}

/** The bytes of a result that is to be held in memory, beside others that take `alreadyHeld`. */
export function checkHoldable(
  operation: string,
  { shape, dtype }: { shape: Shape; dtype: DType },
  alreadyHeld = 0,
): number {
  const bytes = product(shape) * itemSize(dtype);
  const most = Math.min(longestBuffer - 1, usableMemory() / 2 - alreadyHeld);
  if (bytes <= most) return bytes;
  const problem = `the result, ${formatShape(shape)} of ${dtype}, takes ${formatSize(bytes)}: too large to hold in memory, where at most ${formatSize(most)} fit`;
  throw new TilewiseError("TOO_LARGE", operation, problem, {
    received: shape,
    remedy: "Write it with toTileDB, or slice or reduce it first.",
  });
}

/** An ndarray or a typed array whose cells are known to be of a dtype, as an ndarray. */
export function asStrided(operation: string, given: unknown): StridedArray {
  if (isStridedArray(given)) return checkLayout(operation, given as StridedArray);
  checkAttached(operation, "the typed array", given);
  return stridedOver(given as TypedArray, [(given as TypedArray).length]);
}
