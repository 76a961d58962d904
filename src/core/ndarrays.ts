// Arrays in JavaScript memory, as users give and get them.
import { constants } from "node:buffer";

import { addon } from "./addon.js";
import { denseStrides, type Shape } from "./boxes.js";
import { publicFunction } from "./calls.js";
import { ndarrayMaker } from "./dependencies.js";
import {
  type DataOf,
  dataOver,
  type DType,
  dtypeOfData,
  type ElementDType,
  elementOf,
  elementsPerCell,
  itemSize,
  type TypedArray,
} from "./dtypes.js";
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

/** What any strided array offers, whichever package made it. Its strides and its offset count cells. */
export interface StridedArray<Data = TypedArray> {
  readonly data: Data;
  readonly shape: readonly number[];
  readonly stride: readonly number[];
  readonly offset: number;
}

/** The most axes that an array can have, as in NumPy. */
export const mostAxes = 64;

export function checkShape(operation: string, value: unknown): number[] {
  const lengths = isList(value) ? value : [value];
  if (lengths.length > mostAxes) throw invalid(operation, "the shape", `at most ${mostAxes} lengths`, value);
  return checkCellCount(
    operation,
    Array.from(lengths, (length) => checkInteger(operation, "each length of the shape", length, 0)),
  );
}

/** Refuses a shape of more than 2^53 cells, since positions are doubles, which are exact only up to that. */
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

/**
 * Whether a value is an object of named things, such as options, as opposed to an object literal that describes an
 * ndarray.
 */
export function isRecord(value: unknown): value is Record<string, unknown> {
  return isPlainObject(value) && !isStridedArray(value);
}

/** How many cells of a dtype a typed array holds. */
const cellCountOf = (data: ArrayLike<unknown>, dtype: DType): number => data.length / elementsPerCell(dtype);

/**
 * The layout of a strided array, checked, since `ndarray` lets any be made. Without a dtype, each element is a cell.
 */
export function checkLayout<Data extends ArrayLike<unknown>>(
  operation: string,
  array: StridedArray<Data>,
  dtype?: DType,
): StridedArray<Data> {
  const { data } = array;
  const cells = dtype ? cellCountOf(data, dtype) : data.length;
  checkAttached(operation, "the ndarray", data);
  const shape = checkShape(operation, array.shape);
  const stride = shape.map((_, axis) => checkInteger(operation, "each stride", array.stride[axis]));
  const offset = checkInteger(operation, "the offset", array.offset);
  const reach = (side: (a: number, b: number) => number): number =>
    shape.reduce((position, length, axis) => position + side(0, (length - 1) * at(stride, axis)), offset);
  if (product(shape) > 0 && (reach(Math.min) < 0 || reach(Math.max) >= cells)) {
    const problem = `an ndarray of shape ${formatShape(shape)} reaches outside its ${cells} cells of data`;
    throw new TilewiseError("SHAPE_MISMATCH", operation, problem, { received: shape });
  }
  return { data, shape, stride, offset };
}

/** Whether an array's cells lie side by side in row-major order. */
export function isDense({ shape, stride }: StridedArray<unknown>): boolean {
  return denseStrides(shape).every((dense, axis) => stride[axis] === dense || shape[axis] === 1);
}

/** A row-major array over flat data. */
export function stridedOver<Data>(data: Data, shape: Shape): StridedArray<Data> {
  return { data, shape, stride: denseStrides(shape), offset: 0 };
}

/** The most bytes that this JavaScript engine lets one typed array hold. */
export const longestBuffer = constants.MAX_LENGTH;

/** The size from which a buffer is worth backing with huge pages: two of them. */
const hugePageThreshold = 4 * MiB;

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
  if (bytes >= hugePageThreshold) addon().preferHugePages(data);
  return data;
}

/** The cells of a strided array in row-major order, in new memory. */
export function copyDense<D extends DType>(operation: string, dtype: D, array: StridedArray): DataOf<D> {
  const { data, shape, stride, offset } = array;
  // An ndarray that repeats its cells can stand for any number of them.
  if (product(shape) > cellCountOf(data, dtype)) checkHoldable(operation, { shape, dtype });
  const copy = allocateData(operation, dtype, product(shape));
  if (copy.length > 0)
    addon().copyCells(shape, itemSize(dtype), [copy, 0, denseStrides(shape)], [data, offset, stride]);
  return copy;
}

/** A new typed array that holds one cell, a number of times over. */
export function repeatCell<D extends DType>(
  operation: string,
  dtype: D,
  cell: TypedArray,
  count: number,
): DataOf<D> {
  const data = allocateData(operation, dtype, count);
  if (count > 0) addon().copyCells([count], itemSize(dtype), [data, 0, [1]], [cell, 0, [0]]);
  return data;
}

/** Refuses a result that is too large to hold in memory beside others that take `alreadyHeld`, and gives its bytes. */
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

/** The dtype of the elements of a typed array, or of an ndarray over one; undefined for anything else. */
export const dtypeOfTyped = (given: unknown): ElementDType | undefined =>
  dtypeOfData(isStridedArray(given) ? given.data : given);

/** A typed array, or an ndarray over one, as a checked strided array. Without a dtype, each element is a cell. */
export function asStrided(operation: string, given: unknown, dtype?: DType): StridedArray {
  if (isStridedArray(given)) return checkLayout(operation, given as StridedArray, dtype);
  checkAttached(operation, "the typed array", given);
  const data = given as TypedArray;
  return stridedOver(data, [dtype ? cellCountOf(data, dtype) : data.length]);
}

/**
 * What a user gave as cells of a dtype, as a checked strided array.
 * @param refusal Makes the error for elements of another dtype, or if there is none for a value that is not typed.
 */
export function checkTypedCells(
  operation: string,
  given: unknown,
  dtype: DType,
  refusal: (found: ElementDType | undefined) => TilewiseError,
): StridedArray {
  const found = dtypeOfTyped(given);
  if (found !== elementOf(dtype)) throw refusal(found);
  return asStrided(operation, given, dtype);
}
