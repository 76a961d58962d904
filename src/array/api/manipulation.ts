// Other views and shapes of one array.
import { publicFunction, variadic } from "../../core/calls.js";
import type { DType } from "../../core/dtypes.js";
import { invalid, show, TilewiseError } from "../../core/errors.js";
import { wholeGrid } from "../../core/grid.js";
import { at, isList, omit, pick, product, range, sameItems } from "../../core/lists.js";
import { checkShape } from "../../core/ndarrays.js";
import { checkOptions, isAbsent } from "../../core/options.js";
import { formatShape } from "../../core/sizes.js";
import { checkChunks, type Chunks } from "../chunk-choice.js";
import { arrayFunction } from "../deferred/array-function.js";
import { unlessEqual } from "../deferred/length-conflicts.js";
import { emptyNode } from "../expr/constants.js";
import { axesTransform, boxTransform, noAxis } from "../expr/transform.js";
import { gridOfView } from "../expr/view-grids.js";
import { view } from "../expr/views.js";
import { chunkGridOf, LazyArray, nodeOf } from "../lazy-array.js";
import type { ArraysLike } from "../result-types.js";
import { pairAxes, reshapeNode } from "../routines/reshape.js";
import {
  type Axes,
  type AxisOptions,
  checkArrayCount,
  checkIntegers,
  readArguments,
  type ReshapeOptions,
  type ShapeLike,
} from "./support/arguments.js";
import {
  broadcastChecked,
  checkAxes,
  checkAxis,
  checkRank,
  commonShape,
  shapeError,
} from "./support/axes.js";
import { arrayLike, chunked, viewOf, withAxes } from "./support/results.js";
import { toLazyArray } from "./support/to-array.js";

/** The array with its axes in the given order, or else reversed. */
export const permuteDims = arrayFunction(
  "permuteDims",
  <D extends DType>(x: LazyArray<D>, axes?: readonly number[]): LazyArray<D> => {
    const operation = "permuteDims";
    const array = toLazyArray(operation, x);
    if (axes !== undefined && !isList(axes)) throw invalid(operation, "the axes", "a list", axes);
    const order = axes === undefined ? range(array.ndim).reverse() : checkAxes(operation, axes, array.ndim);
    if (order.length === array.ndim) return withAxes(array, order);
    throw new TilewiseError(
      "INVALID_AXIS",
      operation,
      `axes ${show(axes)} must name each of the array's ${array.ndim} axes`,
      { received: axes },
    );
  },
);

export const swapaxes = arrayFunction(
  "swapaxes",
  <D extends DType>(x: LazyArray<D>, axis1: number, axis2: number): LazyArray<D> => {
    const array = toLazyArray("swapaxes", x);
    const first = checkAxis("swapaxes", axis1, array.ndim);
    const second = checkAxis("swapaxes", axis2, array.ndim);
    return withAxes(array, range(array.ndim).with(first, second).with(second, first));
  },
);

/** The array with its last two axes swapped. */
export const matrixTranspose = arrayFunction(
  "matrixTranspose",
  <D extends DType>(x: LazyArray<D>): LazyArray<D> => {
    checkRank("matrixTranspose", "the array", toLazyArray("matrixTranspose", x), 2);
    return swapaxes(x, -1, -2);
  },
);

export const moveaxis = arrayFunction(
  "moveaxis",
  <D extends DType>(x: LazyArray<D>, source: Axes, destination: Axes): LazyArray<D> => {
    const array = toLazyArray("moveaxis", x);
    const check = (axes: unknown): number[] =>
      checkAxes("moveaxis", checkIntegers("moveaxis", "the axes", axes), array.ndim);
    const from = check(source);
    const to = check(destination);
    if (from.length !== to.length)
      throw invalid("moveaxis", "the destination", "as many axes as the source", destination);
    const others = omit(range(array.ndim), from);
    return withAxes(
      array,
      range(array.ndim).map((axis) => from[to.indexOf(axis)] ?? (others.shift() as number)),
    );
  },
);

/** Adds axes of length 1, by default the first. */
export const expandDims = arrayFunction(
  "expandDims",
  <D extends DType>(x: LazyArray<D>, ...rest: [axis?: Axes | AxisOptions<Axes>]): LazyArray<D> => {
    const array = toLazyArray("expandDims", x);
    const given = checkIntegers("expandDims", "axis", readArguments("expandDims", rest, ["axis"]).axis ?? 0);
    const added = checkAxes("expandDims", given, array.ndim + given.length);
    const remaining = omit(range(array.ndim + added.length), added);
    return withAxes(
      array,
      range(array.ndim + added.length).map((axis) =>
        added.includes(axis) ? noAxis : remaining.indexOf(axis),
      ),
    );
  },
  variadic,
);

/** Removes axes of length 1, by default all of them. */
export const squeeze = arrayFunction(
  "squeeze",
  <D extends DType>(x: LazyArray<D>, ...rest: [axis?: Axes | AxisOptions<Axes>]): LazyArray<D> => {
    const array = toLazyArray("squeeze", x);
    const { axis } = readArguments("squeeze", rest, ["axis"]);
    const axes = checkAxes("squeeze", axis, array.ndim);
    const long = axes.filter((own) => array.shape[own] !== 1);
    if (!isAbsent(axis) && long.length > 0)
      throw unlessEqual(
        [[1, ...pick(array.shape, long)]],
        shapeError(
          "squeeze",
          `axis ${at(long, 0)} of shape ${formatShape(array.shape)} does not have length 1`,
          array.shape,
        ),
      );
    return withAxes(
      array,
      omit(
        range(array.ndim),
        axes.filter((own) => !long.includes(own)),
      ),
    );
  },
  variadic,
);

/** Reverses some axes, by default all. */
export const flip = arrayFunction(
  "flip",
  <D extends DType>(x: LazyArray<D>, ...rest: [axis?: Axes | AxisOptions<Axes>]): LazyArray<D> => {
    const array = toLazyArray("flip", x);
    const axes = checkAxes("flip", readArguments("flip", rest, ["axis"]).axis, array.ndim);
    const start = array.shape.map((length, axis) => (axes.includes(axis) ? Math.max(0, length - 1) : 0));
    return viewOf(
      array,
      boxTransform(
        { start, shape: array.shape },
        start.map((position) => (position > 0 ? -1 : 1)),
      ),
    );
  },
  variadic,
);

/** The lengths that `reshape` was given, of which one may be -1. */
function checkNewShape(shape: unknown, options: ReshapeOptions | undefined): number[] {
  // Arrays never change, so a copy cannot be told from a view.
  checkOptions("reshape", options, ["copy"]);
  const given = checkIntegers("reshape", "the shape", shape, -1);
  if (given.indexOf(-1) === given.lastIndexOf(-1)) return given;
  throw invalid("reshape", "the shape", "free of -1 on all axes but one", shape);
}

/** What `reshape` gives for a stand-in, whose number of cells need not fit the shape. */
function reshapeStandIn(x: unknown, shape: unknown, options?: ReshapeOptions): LazyArray {
  const { dtype, size } = toLazyArray("reshape", x);
  const given = checkNewShape(shape, options);
  const free = Math.ceil(size / Math.max(1, Math.abs(product(given))));
  return chunked(
    emptyNode(
      dtype,
      given.map((length) => (length < 0 ? free : length)),
    ),
  );
}

/** The same cells in row-major order. One length may be -1. */
export const reshape = arrayFunction(
  "reshape",
  <D extends DType>(x: LazyArray<D>, shape: ShapeLike, options?: ReshapeOptions): LazyArray<D> => {
    const array = toLazyArray("reshape", x);
    const given = checkNewShape(shape, options);
    const fixed = given.filter((length) => length >= 0);
    const lengths = given.map((length) => (length < 0 ? array.size / product(fixed) : length));
    if (!lengths.every(Number.isInteger) || product(lengths) !== array.size)
      throw shapeError(
        "reshape",
        `the ${array.size} cells of shape ${formatShape(array.shape)} do not fill shape ${formatShape(given)}`,
        given,
      );
    const pairs = array.size === 0 ? [] : pairAxes(array.shape, lengths);
    return arrayLike(
      reshapeNode(nodeOf(array), lengths),
      array,
      (axis) => pairs.find(([from, to]) => from.length === 1 && sameItems(to, [axis]))?.[0][0],
    );
  },
  { forStandIns: reshapeStandIn },
);

/** All the cells along one axis, in row-major order. */
export const ravel = arrayFunction("ravel", <D extends DType>(x: LazyArray<D>): LazyArray<D> =>
  reshape(x, -1),
);

export const broadcastTo = arrayFunction(
  "broadcastTo",
  <D extends DType>(x: LazyArray<D>, shape: ShapeLike): LazyArray<D> => {
    const array = toLazyArray("broadcastTo", x);
    const lengths = checkShape("broadcastTo", shape);
    return arrayLike(
      broadcastChecked("broadcastTo", nodeOf(array), lengths),
      array,
      (axis) => axis - lengths.length + array.ndim,
    );
  },
);

export const broadcastArrays = arrayFunction(
  "broadcastArrays",
  <const Arrays extends readonly LazyArray[]>(...arrays: Arrays): ArraysLike<Arrays> => {
    const all = arrays.map((array) => toLazyArray("broadcastArrays", array));
    const shape = commonShape(
      "broadcastArrays",
      all.map((array) => array.shape),
    );
    return all.map((array) => broadcastTo(array, shape)) as ArraysLike<Arrays>;
  },
  { ...variadic, thirdMayBeList: true },
);

export const broadcastShapes = publicFunction(
  "broadcastShapes",
  (...shapes: ShapeLike[]): number[] => {
    return commonShape(
      "broadcastShapes",
      shapes.map((shape) => checkShape("broadcastShapes", shape)),
    );
  },
  { ...variadic, thirdMayBeList: true },
);

/** The slices along an axis, by default the first. */
export const unstack = arrayFunction(
  "unstack",
  <D extends DType>(x: LazyArray<D>, options?: AxisOptions): LazyArray<D>[] => {
    const array = toLazyArray("unstack", x);
    const axis = checkAxis("unstack", checkOptions("unstack", options, ["axis"]).axis ?? 0, array.ndim);
    checkArrayCount(
      "unstack",
      at(array.shape, axis),
      array.ndim,
      "Take the slices that you need with slice.",
    );
    const others = omit(range(array.ndim), [axis]);
    const first = axesTransform(pick(array.shape, others), array.ndim, others);
    return range(at(array.shape, axis)).map((position) =>
      viewOf(array, { ...first, origin: first.origin.with(axis, position) }),
    );
  },
);

/** Every window of a shape, on new last axes. It is a view, so reducing the windows takes no more memory. */
export const slidingWindowView = arrayFunction(
  "slidingWindowView",
  <D extends DType>(
    x: LazyArray<D>,
    windowShape: ShapeLike,
    ...rest: [axis?: Axes | AxisOptions<Axes>]
  ): LazyArray<D> => {
    const operation = "slidingWindowView";
    const array = toLazyArray(operation, x);
    const window = checkIntegers(operation, "the window's shape", windowShape, 0);
    const axes = checkIntegers(
      operation,
      "axis",
      readArguments(operation, rest, ["axis"]).axis ?? range(array.ndim),
    ).map((axis) => checkAxis(operation, axis, array.ndim));
    if (axes.length !== window.length)
      throw invalid(operation, "the window's shape", `a length for each of ${axes.length} axes`, windowShape);
    const counts = [...array.shape];
    for (const [place, axis] of axes.entries()) {
      if (at(counts, axis) < at(window, place))
        throw shapeError(
          operation,
          `window ${formatShape(window)} is larger than shape ${formatShape(array.shape)}`,
          window,
        );
      counts[axis] = at(counts, axis) - at(window, place) + 1;
    }
    const transform = axesTransform(checkShape(operation, [...counts, ...window]), array.ndim, [
      ...range(array.ndim),
      ...axes,
    ]);
    const chunkGrid = gridOfView(chunkGridOf(array), transform).slice(0, array.ndim);
    return new LazyArray(view(nodeOf(array), transform), [
      ...(window.includes(0) ? wholeGrid(counts) : chunkGrid),
      ...wholeGrid(window),
    ]);
  },
  variadic,
);

/** The same values in other chunks. It moves no data. */
export const rechunk = arrayFunction(
  "rechunk",
  <D extends DType>(x: LazyArray<D>, chunks: Chunks): LazyArray<D> => {
    const array = toLazyArray("rechunk", x);
    return new LazyArray(nodeOf(array), checkChunks("rechunk", chunks, array.shape, array.dtype));
  },
);
