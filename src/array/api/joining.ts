// Arrays made of others side by side, or of one over again.
import { publicFunction, variadic } from "../../core/calls.js";
import type { DType } from "../../core/dtypes.js";
import { invalid, TilewiseError } from "../../core/errors.js";
import { joinAxes } from "../../core/grid.js";
import { at, getOrInsert, isList, largest, omit, range, sameItems } from "../../core/lists.js";
import { checkShape, mostAxes } from "../../core/ndarrays.js";
import { checkAnyInteger, checkInteger, isAbsent } from "../../core/options.js";
import { formatShape } from "../../core/sizes.js";
import { finestChunks } from "../chunking.js";
import { unlessSameShapes } from "../deferred/length-conflicts.js";
import { afterComputing, arrayFunction } from "../deferred/lifting.js";
import { reinterpret } from "../expr/casts.js";
import { positions } from "../expr/constants.js";
import { unknownLength } from "../expr/nodes.js";
import { guard, ops } from "../expr/ops.js";
import { noAxis } from "../expr/transform.js";
import { broadcast, pickAxes, sliceAxis } from "../expr/views.js";
import { chunkGridOf, LazyArray, nodeOf } from "../lazy-array.js";
import type { CommonOf, Operand, Result } from "../result-types.js";
import { concatNodes } from "../routines/concatenate.js";
import { cumulate } from "../routines/cumulative.js";
import { takeNode } from "../routines/gather.js";
import { ravelNode, repeatNode, reshapeNode } from "../routines/reshape.js";
import { searchKeys } from "../routines/search.js";
import {
  type Axes,
  type AxisOptions,
  checkArrays,
  checkIntegers,
  chunked,
  derived,
  oneOrMore,
  readArguments,
} from "./arguments.js";
import { cellsAtHand, toAnyLazyArray, toLazyArray } from "./asarray.js";
import { broadcastChecked, checkAxis, jointShape, shapeError } from "./axes.js";
import { unify } from "./casting.js";
import type { ShapeLike } from "./creation.js";
import { toIntegers } from "./indices.js";
import { expandDims, ravel } from "./manipulation.js";
import { reduceAll } from "./reducing.js";

export function joinArrays(operation: string, arrays: readonly LazyArray[], axis: number): LazyArray<never> {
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
  const node = concatNodes(unify(operation, arrays.map(nodeOf)), axis);
  const chunking = finestChunks(
    node.shape,
    arrays.map((array) => ({ shape: array.shape, chunking: chunkGridOf(array) })),
  );
  return new LazyArray(
    node,
    chunking.with(axis, joinAxes(arrays.map((array) => at(chunkGridOf(array), axis)))),
  );
}

/** Joins arrays along an axis that they have, by default the first. With `axis: null` they are flattened. */
export const concat = arrayFunction(
  "concat",
  <const Arrays extends readonly Operand[]>(
    arrays: Arrays,
    ...rest: [axis?: number | AxisOptions]
  ): LazyArray<CommonOf<Arrays>> => {
    const [all, { axis = 0 }] = [checkArrays("concat", arrays), readArguments("concat", rest, ["axis"])];
    if (axis === null)
      return joinArrays(
        "concat",
        all.map((array) => ravel(array)),
        0,
      );
    return joinArrays("concat", all, checkAxis("concat", axis, at(all, 0).ndim));
  },
  variadic,
);

/** Joins arrays of one shape along a new axis, by default the first. */
export const stack = arrayFunction(
  "stack",
  <const Arrays extends readonly Operand[]>(
    arrays: Arrays,
    ...rest: [axis?: number | AxisOptions]
  ): LazyArray<CommonOf<Arrays>> => {
    const all = checkArrays("stack", arrays);
    const { shape } = at(all, 0);
    const axis = checkAxis("stack", readArguments("stack", rest, ["axis"]).axis ?? 0, shape.length + 1);
    const other = all.find((array) => !sameItems(array.shape, shape));
    if (other)
      throw unlessSameShapes(
        all.map((array) => array.shape),
        shapeError(
          "stack",
          `the arrays must have one shape, not ${formatShape(shape)} and ${formatShape(other.shape)}`,
          [shape, other.shape],
        ),
      );
    return joinArrays(
      "stack",
      all.map((array) => expandDims(array, axis)),
      axis,
    );
  },
  variadic,
);

/** The array with leading axes of length 1, up to a number of axes. */
const withRank = (array: LazyArray, rank: number): LazyArray => expandDims(array, range(rank - array.ndim));

export const vstack = arrayFunction(
  "vstack",
  <const Arrays extends readonly Operand[]>(arrays: Arrays): LazyArray<CommonOf<Arrays>> =>
    joinArrays(
      "vstack",
      checkArrays("vstack", arrays).map((array) => withRank(array, 2)),
      0,
    ),
);

export const hstack = arrayFunction(
  "hstack",
  <const Arrays extends readonly Operand[]>(arrays: Arrays): LazyArray<CommonOf<Arrays>> => {
    const all = checkArrays("hstack", arrays).map((array) => withRank(array, 1));
    return joinArrays("hstack", all, at(all, 0).ndim === 1 ? 0 : 1);
  },
);

/** Joins one list of `block`. Lifting each join by itself spares solving for sums of unknown lengths. */
const joinBlocks = arrayFunction(
  "block",
  (parts: readonly LazyArray[], depth: number, level: number): LazyArray => {
    const rank = largest(
      parts.map(({ ndim }) => ndim),
      depth,
    );
    return joinArrays(
      "block",
      parts.map((part) => withRank(part, rank)),
      rank - depth + level,
    );
  },
);

type Blocks<D extends DType> = LazyArray<D> | readonly Blocks<D>[];

function assemble<D extends DType>(blocks: Blocks<D>): LazyArray<Result<"common", D, D>>;
function assemble(blocks: Operand | readonly unknown[]): LazyArray;
function assemble(blocks: unknown): LazyArray {
  let depth = 0;
  for (let first = blocks; isList(first); first = first[0])
    if (++depth > mostAxes)
      throw new TilewiseError("TOO_LARGE", "block", `the lists are nested more than ${mostAxes} deep`);
  // A list that comes many times on its level is joined once.
  const joinedByLevel = range(depth).map(() => new Map<object, LazyArray>());
  const joinLevel = (item: unknown, level: number): LazyArray => {
    if (isList(item) !== level < depth)
      throw shapeError("block", "the lists must all be nested equally deep", undefined);
    if (!isList(item)) return toAnyLazyArray("block", item);
    if (item.length === 0) throw invalid("block", "the arrays", "a list of one or more", item);
    return getOrInsert(at(joinedByLevel, level), item, () =>
      joinBlocks(
        Array.from(item, (inner) => joinLevel(inner, level + 1)),
        depth,
        level,
      ),
    );
  };
  return joinLevel(blocks, 0);
}

/** Joins nested lists of arrays: the innermost along the last axis, and so on outwards. */
export const block = publicFunction("block", assemble);

/** The shift from 0 up to `length` that has the same effect. */
const wrapAround = (shift: bigint, length: bigint): number => Number(((shift % length) + length) % length);

/** Shifts cells along axes, wrapping round. Without an axis, the array is taken as flat. */
export const roll = arrayFunction(
  "roll",
  <D extends DType>(
    x: LazyArray<D>,
    shift: number | bigint | readonly (number | bigint)[],
    ...rest: [axis?: Axes | AxisOptions<Axes>]
  ): LazyArray<D> => {
    const [array, { axis }] = [toLazyArray("roll", x), readArguments("roll", rest, ["axis"])];
    let node = isAbsent(axis) ? ravelNode(nodeOf(array)) : nodeOf(array);
    const shifts = oneOrMore("roll", "shift", shift, checkAnyInteger);
    const axes = checkIntegers("roll", "axis", axis ?? 0);
    for (const place of range(at(jointShape("roll", [[shifts.length], [axes.length]]), 0))) {
      const own = checkAxis("roll", axes[place] ?? axes[0], node.shape.length);
      const length = at(node.shape, own);
      const wrapped = length === 0 ? 0 : wrapAround(shifts[place] ?? at(shifts, 0), BigInt(length));
      if (wrapped > 0)
        node = concatNodes(
          [sliceAxis(node, own, length - wrapped, wrapped), sliceAxis(node, own, 0, length - wrapped)],
          own,
        );
    }
    return derived(reshapeNode(node, array.shape), array);
  },
  variadic,
);

/** The whole array over again, a number of times along each axis. */
export const tile = arrayFunction(
  "tile",
  <D extends DType>(x: LazyArray<D>, repetitions: ShapeLike): LazyArray<D> => {
    const counts = checkIntegers("tile", "repetitions", repetitions, 0);
    const array = withRank(toLazyArray("tile", x), counts.length);
    const each = array.shape.map((_, axis) => counts[axis - array.ndim + counts.length] ?? 1);
    const shape = checkShape(
      "tile",
      array.shape.map((length, axis) => length * at(each, axis)),
    );
    const spaced = pickAxes(
      nodeOf(array),
      range(array.ndim).flatMap((axis) => [noAxis, axis]),
    );
    return derived(
      reshapeNode(
        broadcast(
          spaced,
          array.shape.flatMap((length, axis) => [at(each, axis), length]),
        ),
        shape,
      ),
      array,
    );
  },
);

function repeatEach(array: LazyArray, axis: number, counts: LazyArray, total: number): LazyArray<never> {
  const ends = reinterpret(cumulate("sum", nodeOf(counts), 0), "uint64");
  const places = searchKeys(
    ends,
    reinterpret(positions(checkShape("repeat", total), [0]), "uint64"),
    "right",
  );
  return derived(takeNode(nodeOf(array), axis, places), array);
}

const repeatOnceCounted = afterComputing(
  "repeat (counted)",
  (total, array: LazyArray, axis: number, counts: LazyArray) =>
    repeatEach(array, axis, counts, Number(total[0])),
);

const repeatAlong = arrayFunction("repeat", (array: LazyArray, repeats: unknown, axis: number): LazyArray => {
  const atHand = cellsAtHand("repeat", repeats);
  for (const count of atHand?.numbers ?? []) checkInteger("repeat", "each count", count, 0);
  if (atHand?.numbers.length === 1)
    return derived(repeatNode(nodeOf(array), axis, at(atHand.numbers, 0)), array);
  const given = broadcastChecked("repeat", toIntegers("repeat", "the counts", repeats), [
    at(array.shape, axis),
  ]);
  const counts = chunked(guard(given, ops.not(ops.less(given, 0)), "a count is negative"));
  if (atHand)
    return repeatEach(
      array,
      axis,
      counts,
      atHand.numbers.reduce((total, count) => total + count, 0),
    );
  const result = { shape: array.shape.with(axis, unknownLength), dtype: array.dtype };
  return repeatOnceCounted(result, chunked(reduceAll("sum", nodeOf(counts))), array, axis, counts);
});

/** Each cell a number of times along an axis. Where the counts are a lazy array, the result's length is not known. */
export const repeat = publicFunction(
  "repeat",
  <D extends DType>(
    x: LazyArray<D>,
    repeats: Operand,
    ...rest: [axis?: number | AxisOptions]
  ): LazyArray<D> => {
    const { axis } = readArguments("repeat", rest, ["axis"]);
    const array = toAnyLazyArray("repeat", x);
    // Flattening first makes one unknown length of several, for the counts to match.
    const repeatedCells = isAbsent(axis)
      ? repeatAlong(ravel(array), repeats, 0)
      : repeatAlong(array, repeats, checkAxis("repeat", axis, array.ndim));
    return repeatedCells as LazyArray<D>;
  },
  variadic,
);
