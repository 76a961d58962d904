// Computes an array's values: as an ndarray, as one scalar, or as nested lists.
import { denseStrides, type Shape } from "../../core/boxes.js";
import {
  bytesOf,
  type DataOf,
  type DType,
  elementsPerCell,
  holdsBigInts,
  type ScalarOf,
} from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { fitsHeap } from "../../core/heap.js";
import { at, product, sum } from "../../core/lists.js";
import type { NdArray } from "../../core/ndarrays.js";
import { cellReader, decodeCell } from "../../core/scalars.js";
import { formatShape, formatSize } from "../../core/sizes.js";
import { computeOne } from "../../scheduler/compute.js";
import { checkRunOptions, type RunOptions } from "../../scheduler/options.js";
import { hasKnownShape, type LazyArray } from "../lazy-array.js";
import type { NestedCells } from "../methods.js";

export async function computeArray<D extends DType>(
  operation: string,
  array: LazyArray<D>,
  options?: RunOptions,
): Promise<NdArray<DataOf<D>>> {
  return computeOne(array, checkRunOptions(operation, options));
}

export async function computeItem<D extends DType>(
  array: LazyArray<D>,
  options?: RunOptions,
): Promise<ScalarOf<D>> {
  const checkOneCell = (shape: Shape): void => {
    if (product(shape) === 1) return;
    throw new TilewiseError(
      "SHAPE_MISMATCH",
      "item",
      `the array must have one cell, and its shape is ${formatShape(shape)}`,
      {
        received: shape,
        remedy: "Use compute or toArray for all its cells.",
      },
    );
  };
  if (hasKnownShape(array)) checkOneCell(array.shape);
  const { data, shape } = await computeArray("item", array, options);
  checkOneCell(shape);
  return decodeCell(bytesOf(data), array.dtype);
}

/** About how much heap each value and each list takes, with the growth of the list that holds it. */
const heapBytes = { number: 16, bigint: 40, list: 64 };
/** From this length, V8 makes a list a slow dictionary, which takes far more heap. */
const longestList = 2 ** 25;

function checkFitsHeap(shape: Shape, dtype: DType): void {
  const lists = sum(shape.map((_, axis) => product(shape.slice(0, axis))));
  const bytes =
    product(shape) * elementsPerCell(dtype) * (holdsBigInts(dtype) ? heapBytes.bigint : heapBytes.number) +
    lists * heapBytes.list;
  if (fitsHeap(bytes) && shape.every((length) => length < longestList)) return;
  throw new TilewiseError(
    "TOO_LARGE",
    "toArray",
    `shape ${formatShape(shape)} is too large for JavaScript arrays (about ${formatSize(bytes)} of heap)`,
    {
      received: shape,
      remedy: "Use compute for a typed array, or write it with toTileDB.",
    },
  );
}

export async function computeNested<D extends DType>(
  array: LazyArray<D>,
  options?: RunOptions,
): Promise<NestedCells<ScalarOf<D>>> {
  if (hasKnownShape(array)) checkFitsHeap(array.shape, array.dtype);
  const { data, shape } = await computeArray("toArray", array, options);
  checkFitsHeap(shape, array.dtype);
  const read = cellReader(array.dtype, data);
  const strides = denseStrides(shape);
  const nest = (axis: number, first: number): NestedCells<ScalarOf<D>> =>
    axis === shape.length
      ? read(first)
      : Array.from({ length: at(shape, axis) }, (_, position) =>
          nest(axis + 1, first + position * at(strides, axis)),
        );
  return nest(0, 0);
}
