// Joins arrays end to end.
import { joinAxes } from "../../../core/grid.js";
import { at, omit, sameItems } from "../../../core/lists.js";
import { formatShape } from "../../../core/sizes.js";
import { finestChunks } from "../../chunk-grids.js";
import { unlessSameShapes } from "../../deferred/length-conflicts.js";
import { chunkGridOf, LazyArray, nodeOf } from "../../lazy-array.js";
import { concatNodes } from "../../routines/concatenate.js";
import { shapeError } from "../support/axes.js";
import { castToCommon } from "../support/casting.js";

/** Joins arrays along an axis, in their common dtype. Each keeps its chunks along that axis. */
export function joinArrays(operation: string, arrays: readonly LazyArray[], axis: number): LazyArray {
  const { shape } = at(arrays, 0);
  const other = arrays.find(
    (array) => array.ndim !== shape.length || !sameItems(omit(array.shape, [axis]), omit(shape, [axis])),
  );
  if (other)
    throw unlessSameShapes(
      arrays.map((array) => omit(array.shape, [axis])),
      shapeError(
        operation,
        `shapes ${formatShape(shape)} and ${formatShape(other.shape)} must agree on every axis but axis ${axis}`,
        [shape, other.shape],
      ),
    );
  const node = concatNodes(castToCommon(operation, arrays.map(nodeOf)), axis);
  const chunkGrid = finestChunks(
    node.shape,
    arrays.map((array) => ({ shape: array.shape, chunkGrid: chunkGridOf(array) })),
  );
  return new LazyArray(
    node,
    chunkGrid.with(axis, joinAxes(arrays.map((array) => at(chunkGridOf(array), axis)))),
  );
}
