// Getting an array's values, or its plan.
import type { Shape } from "../../core/boxes.js";
import { bytesOf, type DataOf, type DType, type ScalarOf, storageOf } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { fitsHeap } from "../../core/heap.js";
import { at, product, sum } from "../../core/lists.js";
import type { NdArray } from "../../core/ndarrays.js";
import { decodeCell } from "../../core/scalars.js";
import { formatShape, formatSize } from "../../core/sizes.js";
import { computeOne } from "../../scheduler/compute.js";
import { checkRunOptions, type RunOptions } from "../../scheduler/options.js";
import { hasKnownShape, type LazyArray, type NestedCells } from "../lazy-array.js";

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

function checkFitsHeap(shape: Shape, dtype: DType): void {
  const lists = sum(shape.map((_, axis) => product(shape.slice(0, axis))));
  const bytes = product(shape) * (storageOf(dtype).endsWith("int64") ? 40 : 16) + lists * 64;
  if (fitsHeap(bytes) && shape.every((length) => length < 2 ** 25)) return;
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
  const cell = (index: number): ScalarOf<D> =>
    (array.dtype === "bool" ? data[index] !== 0 : data[index]) as ScalarOf<D>;
  let next = 0;
  const nest = (axis: number): NestedCells<ScalarOf<D>> =>
    axis === shape.length ? cell(next++) : Array.from({ length: at(shape, axis) }, () => nest(axis + 1));
  return nest(0);
}
