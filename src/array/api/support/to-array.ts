// Turns data in memory into arrays and nodes: scalars, nested lists, typed arrays and ndarrays.
import { types } from "node:util";

import type { Shape } from "../../../core/boxes.js";
import { checkDType, type DType, dtypeOfData, holdsBigInts, itemSize } from "../../../core/dtypes.js";
import { invalid, TilewiseError } from "../../../core/errors.js";
import { isList, product } from "../../../core/lists.js";
import {
  allocateData,
  asStrided,
  checkLayout,
  checkShape,
  copyDense,
  dtypeOfTyped,
  isStridedArray,
  longestBuffer,
  mostAxes,
  type StridedArray,
  stridedOver,
} from "../../../core/ndarrays.js";
import { checkAttached, checkFlag } from "../../../core/options.js";
import { promoteAll } from "../../../core/promotion.js";
import { cellWriter, defaultDType, isScalar, type Scalar } from "../../../core/scalars.js";
import { formatShape } from "../../../core/sizes.js";
import { checkChunks, type Chunks } from "../../chunk-choice.js";
import { castBits } from "../../expr/casts.js";
import type { Node } from "../../expr/nodes.js";
import { chunkGridOf, hasKnownShape, LazyArray, nodeOf, unknownLengthError } from "../../lazy-array.js";
import { cast } from "./casting.js";

export interface AsArrayOptions<D extends DType = DType> {
  readonly dtype?: D | undefined;
  /** The shape to give flat data. */
  readonly shape?: readonly number[] | undefined;
  readonly chunks?: Chunks | undefined;
  /** `false` uses the typed array itself, which then must not change until it has been computed with. */
  readonly copy?: boolean | undefined;
}

/** Cells in memory, and their dtype. */
interface Data {
  readonly dtype: DType;
  readonly array: StridedArray;
}

const isRow = (value: unknown): value is ArrayLike<unknown> => isList(value) || types.isTypedArray(value);

/** Calls `visit` on each cell of nested lists, in row-major order, checking that they have the shape. */
function visitCells(
  operation: string,
  nested: unknown,
  shape: readonly number[],
  visit: (cell: unknown, row: unknown) => void,
): void {
  const descend = (value: unknown, axis: number, row: unknown): void => {
    if (axis === shape.length && !isRow(value)) {
      visit(value, row);
      return;
    }
    if (!isRow(value) || value.length !== shape[axis]) {
      throw new TilewiseError(
        "SHAPE_MISMATCH",
        operation,
        `the lists are ragged: they begin as shape ${formatShape(shape)}, but differ at depth ${axis}`,
      );
    }
    if (value.length === 0) checkAttached(operation, "a row", value);
    for (let index = 0; index < value.length; index++) descend(value[index], axis + 1, value);
  };
  descend(nested, 0, undefined);
}

/** The most bytes that nested lists may stand for, if each cell took as many as a JavaScript number. */
const mostNestedBytes = Math.min(longestBuffer, 2 ** 32);

/** The shape of nested lists, going by the first item of each. */
function shapeOfNested(operation: string, nested: unknown): number[] {
  const lengths: number[] = [];
  for (let first = nested; isRow(first); first = first[0]) {
    lengths.push(first.length);
    if (lengths.length > mostAxes)
      throw new TilewiseError("TOO_LARGE", operation, `the lists are nested more than ${mostAxes} deep`);
  }
  // Lists that repeat one inner list can stand for more cells than any memory holds.
  const cells = product(lengths.map((length) => length || 1));
  if (cells * itemSize("float64") < mostNestedBytes) return lengths;
  throw new TilewiseError(
    "TOO_LARGE",
    operation,
    `lists of shape ${formatShape(lengths)} have too many cells`,
    { remedy: "Give a typed array." },
  );
}

function checkScalar(operation: string, cell: unknown): Scalar {
  if (isScalar(cell)) return cell;
  throw invalid(operation, "each value", "a number, bigint, boolean or Date", cell);
}

/** The dtype that one cell of nested lists calls for. A row that is a typed array has one of its own. */
function dtypeOfCell(cell: Scalar, row: unknown): DType {
  const exceedsInt64 = typeof cell === "bigint" && cell >= 2n ** 63n;
  // This runs for every cell, and testing for a list is much quicker than testing for a typed array.
  const own = isList(row) ? undefined : dtypeOfData(row);
  return own ?? (exceedsInt64 ? "uint64" : defaultDType(cell));
}

function inferDType(operation: string, nested: unknown, shape: readonly number[]): DType {
  const found = new Set<DType>();
  visitCells(operation, nested, shape, (cell, row) =>
    found.add(dtypeOfCell(checkScalar(operation, cell), row)),
  );
  if (found.has("uint64")) found.delete("int64");
  const dtype = found.size === 0 ? "float64" : promoteAll([...found]);
  if (dtype) return dtype;
  throw new TilewiseError("DTYPE_MISMATCH", operation, "the values mix dates with numbers");
}

function fromNested(operation: string, nested: unknown, wanted: DType | undefined): Data {
  const shape = shapeOfNested(operation, nested);
  const dtype = wanted ?? inferDType(operation, nested, shape);
  const data = allocateData(operation, dtype, product(shape));
  const write = cellWriter(operation, dtype, data);
  let next = 0;
  visitCells(operation, nested, shape, (cell) => {
    write(next, cell);
    next += 1;
  });
  return { dtype, array: stridedOver(data, shape) };
}

/** The cells of nested lists in row-major order, as they were given. */
export function scalarsIn(operation: string, nested: unknown): Scalar[] {
  const scalars: Scalar[] = [];
  visitCells(operation, nested, shapeOfNested(operation, nested), (cell) =>
    scalars.push(checkScalar(operation, cell)),
  );
  return scalars;
}

/** Reads any data that `asarray` takes. `dtype` is for lists and scalars, since a typed array has its own. */
function readData(operation: string, value: unknown, dtype: DType | undefined, copy: boolean): Data {
  const own = dtypeOfTyped(value);
  if (own) {
    const array = asStrided(operation, value);
    return { dtype: own, array: copy ? stridedOver(copyDense(operation, own, array), array.shape) : array };
  }
  if (types.isPromise(value))
    throw new TilewiseError("INVALID_ARGUMENT", operation, "it was given a promise", {
      remedy: "Await it first.",
    });
  const overList = isStridedArray(value) && isList(value.data);
  if (!overList && !isList(value) && !isScalar(value))
    throw invalid(
      operation,
      "an array",
      "a lazy array, a scalar, nested lists, a typed array or an ndarray",
      value,
    );
  if (!copy)
    throw new TilewiseError(
      "INVALID_ARGUMENT",
      operation,
      "copy: false needs a typed array, or an ndarray over one",
    );
  if (!overList) return fromNested(operation, value, dtype);
  const flat = fromNested(operation, value.data, dtype);
  const { shape, stride, offset } = value;
  return {
    dtype: flat.dtype,
    array: checkLayout(operation, { data: flat.array.data, shape, stride, offset }, flat.dtype),
  };
}

/** The same cells in another shape, which are copied unless they are flat already. */
function withShape(operation: string, { dtype, array }: Data, given: unknown): StridedArray {
  const shape = checkShape(operation, given);
  if (product(shape) !== product(array.shape)) {
    const problem = `shape ${formatShape(shape)} has ${product(shape)} cells, but the data has ${product(array.shape)}`;
    throw new TilewiseError("SHAPE_MISMATCH", operation, problem, { received: shape });
  }
  const isFlat = array.shape.length === 1 && array.stride[0] === 1;
  return isFlat
    ? { ...stridedOver(array.data, shape), offset: array.offset }
    : stridedOver(copyDense(operation, dtype, array), shape);
}

/** `asarray`, for any operation. */
export function convertToArray(operation: string, value: unknown, options: AsArrayOptions): LazyArray {
  const wanted = options.dtype === undefined ? undefined : checkDType(operation, options.dtype);
  const copy = checkFlag(operation, "copy", options.copy, true);
  let node: Node;
  if (value instanceof LazyArray) {
    if (options.shape !== undefined)
      throw invalid(operation, "the data, when a shape is given,", "in memory", value);
    node = nodeOf(value as LazyArray);
  } else {
    const data = readData(operation, value, wanted, copy);
    const array = options.shape === undefined ? data.array : withShape(operation, data, options.shape);
    node = { kind: "memory", shape: array.shape, dtype: data.dtype, inputs: [], array };
  }
  node = cast(operation, node, wanted ?? node.dtype);
  const keepsChunks = value instanceof LazyArray && options.chunks === undefined;
  return new LazyArray(
    node,
    keepsChunks
      ? chunkGridOf(value as LazyArray)
      : checkChunks(operation, options.chunks, node.shape, node.dtype),
  );
}

/** Lets a function take data in memory wherever it takes a lazy array. */
export function toAnyLazyArray<D extends DType>(operation: string, value: LazyArray<D>): LazyArray<D>;
export function toAnyLazyArray(operation: string, value: unknown, dtype?: DType): LazyArray;
export function toAnyLazyArray(operation: string, value: unknown, dtype?: DType): LazyArray {
  return value instanceof LazyArray ? (value as LazyArray) : convertToArray(operation, value, { dtype });
}

/** `toAnyLazyArray`, for a function that needs to know the shape. `dtype` is for data in memory. */
export function toLazyArray<D extends DType>(operation: string, value: LazyArray<D>): LazyArray<D>;
export function toLazyArray(operation: string, value: unknown, dtype?: DType): LazyArray;
export function toLazyArray(operation: string, value: unknown, dtype?: DType): LazyArray {
  const array = toAnyLazyArray(operation, value, dtype);
  if (!hasKnownShape(array)) throw unknownLengthError(operation);
  return array;
}

/** The node of an argument, cast to `dtype` if one is given. */
export function toNode(operation: string, value: unknown, dtype?: DType): Node {
  const node = nodeOf(toLazyArray(operation, value, dtype));
  return cast(operation, node, dtype ?? node.dtype);
}

/** The cells of an argument that is not lazy, which can then be checked and used at once. */
export function cellsInMemory(
  operation: string,
  value: unknown,
): { numbers: Float64Array; shape: Shape; dtype: DType } | undefined {
  if (value instanceof LazyArray) return undefined;
  const { dtype, array } = readData(operation, value, undefined, true);
  const cells = copyDense(operation, dtype, array);
  return {
    // Converting through a function is many times as slow.
    numbers: holdsBigInts(dtype)
      ? Float64Array.from(cells as BigInt64Array, Number)
      : new Float64Array(cells as Int32Array),
    shape: array.shape,
    dtype,
  };
}

/** An int64 node that holds these whole numbers. */
export function integersNode(numbers: ArrayLike<number>, shape: Shape = [numbers.length]): Node {
  const narrow = new Int32Array(numbers);
  const isNarrow = narrow.every((number, place) => number === numbers[place]);
  const array = stridedOver(isNarrow ? narrow : new Float64Array(numbers), shape);
  return castBits(
    { kind: "memory", shape, dtype: isNarrow ? "int32" : "float64", inputs: [], array },
    "int64",
  );
}
