// Picks cells by their positions. NumPy's `x[index]` is the method `slice`, which is in subscripts/.
import { variadic } from "../../core/calls.js";
import type { DType } from "../../core/dtypes.js";
import { at, range } from "../../core/lists.js";
import { arrayFunction } from "../deferred/array-function.js";
import { noAxis } from "../expr/transform.js";
import { broadcast } from "../expr/views.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import { takeAlongNode, takeNode } from "../routines/gather.js";
import type { IndexArray } from "./subscripts/parse.js";
import { checkPositions } from "./subscripts/selection.js";
import { alongOrFlat, type AxisOptions, readArguments } from "./support/arguments.js";
import { checkRank, commonShape } from "./support/axes.js";
import { arrayLike } from "./support/results.js";

export type { Index, Slice } from "./subscripts/parse.js";

/** The cells at some positions along an axis. Without one, the array is taken as flat. */
export const take = arrayFunction(
  "take",
  <D extends DType>(
    x: LazyArray<D>,
    indices: IndexArray | number,
    ...rest: [axis?: number | AxisOptions]
  ): LazyArray<D> => {
    const [array, axis] = alongOrFlat("take", x, readArguments("take", rest, ["axis"]).axis);
    const places = checkPositions("take", indices, axis, at(array.shape, axis));
    // The indices' axes take the place of the one that they pick along.
    const sources = range(array.ndim).toSpliced(axis, 1, ...places.shape.map(() => noAxis));
    return arrayLike(takeNode(nodeOf(array), axis, places), array, (own) => sources[own]);
  },
  variadic,
);

/** For each lane along an axis, by default the last, the cells at that lane's own positions. */
export const takeAlongAxis = arrayFunction(
  "takeAlongAxis",
  <D extends DType>(
    x: LazyArray<D>,
    indices: IndexArray,
    ...rest: [axis?: number | AxisOptions]
  ): LazyArray<D> => {
    const operation = "takeAlongAxis";
    const { axis: given = -1 } = readArguments(operation, rest, ["axis"]);
    const [array, axis] = alongOrFlat(operation, x, given);
    const places = checkPositions(operation, indices, axis, at(array.shape, axis));
    checkRank(operation, "the array of indices", places, array.ndim, array.ndim);
    const shape = commonShape(operation, [array.shape.with(axis, 1), places.shape]);
    return arrayLike(
      takeAlongNode(broadcast(nodeOf(array), shape.with(axis, at(array.shape, axis))), axis, places),
      array,
    );
  },
  variadic,
);
