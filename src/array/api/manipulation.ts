import type { DType } from "../../core/dtypes.js";
import { invalid, show, TilewiseError } from "../../core/errors.js";
import { at, isList, range } from "../../core/lists.js";
import { checkChunks, type Chunks } from "../chunk-choice.js";
import { chunksOfView } from "../chunking.js";
import { view } from "../expr/build.js";
import { axesTransform, type Transform } from "../expr/transform.js";
import { chunkingOf, LazyArray, nodeOf } from "../lazy-array.js";
import { toLazyArray } from "./asarray.js";
import { checkAxes } from "./axes.js";

export function viewOf<D extends DType>(array: LazyArray, transform: Transform): LazyArray<D> {
  return new LazyArray(
    view(nodeOf(array), transform),
    chunksOfView(chunkingOf(array), array.shape, transform),
  );
}

/** The array with its axes in the given order, or else reversed. */
export function permuteDims<D extends DType>(x: LazyArray<D>, axes?: readonly number[]): LazyArray<D> {
  const operation = "permuteDims";
  const array = toLazyArray(operation, x);
  if (axes !== undefined && !isList(axes)) throw invalid(operation, "the axes", "a list", axes);
  const order = axes === undefined ? range(array.ndim).reverse() : checkAxes(operation, axes, array.ndim);
  if (order.length !== array.ndim) {
    throw new TilewiseError(
      "INVALID_AXIS",
      operation,
      `axes ${show(axes)} must name each of the array's ${array.ndim} axes`,
      { received: axes },
    );
  }
  return viewOf(
    array,
    axesTransform(
      order.map((axis) => at(array.shape, axis)),
      array.ndim,
      order,
    ),
  );
}

/** The same values in other chunks. It moves no data. */
export function rechunk<D extends DType>(x: LazyArray<D>, chunks: Chunks): LazyArray<D> {
  const array = toLazyArray("rechunk", x);
  return new LazyArray(nodeOf(array), checkChunks("rechunk", chunks, array.shape, array.dtype));
}
