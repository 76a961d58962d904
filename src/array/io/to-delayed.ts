// From a lazy array to delayed values.
import type { DataOf, DType } from "../../core/dtypes.js";
import { boxesOf, partCount, wholeGrid, withoutEmptyParts } from "../../core/grid.js";
import { product } from "../../core/lists.js";
import type { NdArray } from "../../core/ndarrays.js";
import { Delayed } from "../../delayed/delayed.js";
import { checkArrayCount } from "../api/support/arguments.js";
import { toLazyArray } from "../api/support/to-array.js";
import { checkListable } from "../chunk-grids.js";
import { materialize } from "../expr/nodes.js";
import { boxTransform } from "../expr/transform.js";
import { view } from "../expr/views.js";
import { chunkGridOf, LazyArray, nodeOf } from "../lazy-array.js";

/** A delayed value for each of an array's chunks, in row-major order. */
export function toDelayed<D extends DType>(array: LazyArray<D>): Delayed<NdArray<DataOf<D>>>[] {
  const chunkGrid = chunkGridOf(toLazyArray("toDelayed", array));
  checkArrayCount(
    "toDelayed",
    product(chunkGrid.map(partCount)),
    array.ndim,
    "Use rechunk to make the chunks larger.",
  );
  checkListable("toDelayed", chunkGrid);
  const blocks = array.size === 0 ? nodeOf(array) : materialize(nodeOf(array), withoutEmptyParts(chunkGrid));
  return Array.from(
    boxesOf(chunkGrid),
    (box) => new Delayed({ other: new LazyArray(view(blocks, boxTransform(box)), wholeGrid(box.shape)) }),
  );
}
