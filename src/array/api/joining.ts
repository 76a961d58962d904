// Arrays made of others side by side, of one over again, or of one with margins round it.
import { publicFunction, variadic } from "../../core/calls.js";
import type { DType } from "../../core/dtypes.js";
import { invalid, show, TilewiseError } from "../../core/errors.js";
import { evenAxis, joinAxes, longestPart, wholeAxis } from "../../core/grid.js";
import { at, getOrInsert, isList, largest, range, sameItems } from "../../core/lists.js";
import { checkShape, mostAxes } from "../../core/ndarrays.js";
import { checkAnyInteger, checkChoice, checkInteger, isAbsent } from "../../core/options.js";
import type { Scalar } from "../../core/scalars.js";
import { formatShape } from "../../core/sizes.js";
import { afterComputing, arrayFunction } from "../deferred/array-function.js";
import { unlessSameShapes } from "../deferred/length-conflicts.js";
import { reinterpret } from "../expr/casts.js";
import { positions } from "../expr/constants.js";
import { unknownLength } from "../expr/nodes.js";
import { guard, ops } from "../expr/ops.js";
import { noAxis } from "../expr/transform.js";
import { broadcast, pickAxes, sliceAxis } from "../expr/views.js";
import { chunkGridOf, type LazyArray, nodeOf } from "../lazy-array.js";
import type { CommonOf, Operand, Result } from "../result-types.js";
import { concatNodes } from "../routines/concatenate.js";
import { cumulate } from "../routines/cumulative.js";
import { takeNode } from "../routines/gather.js";
import { ravelNode, repeatNode, reshapeNode } from "../routines/reshape.js";
import { searchKeys } from "../routines/search.js";
import { joinArrays } from "./compositions/concatenation.js";
import { type PadMode, padModes, padNode } from "./compositions/padding.js";
import { reduceAll } from "./compositions/reductions.js";
import { expandDims, ravel } from "./manipulation.js";
import {
  type Axes,
  type AxisOptions,
  checkArrays,
  checkIntegers,
  oneOrMore,
  readArguments,
  type ShapeLike,
  toIntegers,
} from "./support/arguments.js";
import { broadcastChecked, checkAxis, commonShape, shapeError } from "./support/axes.js";
import { arrayLike, asDeclared, chunked, ofDType } from "./support/results.js";
import { cellsInMemory, toAnyLazyArray, toLazyArray } from "./support/to-array.js";

/** Joins arrays along an axis that they have, by default the first. With `axis: null` they are flattened. */
export const concat = arrayFunction(
  "concat",
  <const Arrays extends readonly Operand[]>(
    arrays: Arrays,
    ...rest: [axis?: number | AxisOptions]
  ): LazyArray<CommonOf<Arrays>> => {
    const all = checkArrays("concat", arrays);
    const { axis = 0 } = readArguments("concat", rest, ["axis"]);
    if (axis === null) return asDeclared(joinArrays("concat", all.map(ravel), 0));
    return asDeclared(joinArrays("concat", all, checkAxis("concat", axis, at(all, 0).ndim)));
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
    const expanded = all.map((array) => expandDims(array, axis));
    return asDeclared(joinArrays("stack", expanded, axis));
  },
  variadic,
);

/** The array with leading axes of length 1, up to a number of axes. */
const withRank = <D extends DType>(array: LazyArray<D>, rank: number): LazyArray<D> =>
  expandDims(array, range(rank - array.ndim));

export const vstack = arrayFunction(
  "vstack",
  <const Arrays extends readonly Operand[]>(arrays: Arrays): LazyArray<CommonOf<Arrays>> => {
    const all = checkArrays("vstack", arrays).map((array) => withRank(array, 2));
    return asDeclared(joinArrays("vstack", all, 0));
  },
);

export const hstack = arrayFunction(
  "hstack",
  <const Arrays extends readonly Operand[]>(arrays: Arrays): LazyArray<CommonOf<Arrays>> => {
    const all = checkArrays("hstack", arrays).map((array) => withRank(array, 1));
    return asDeclared(joinArrays("hstack", all, at(all, 0).ndim === 1 ? 0 : 1));
  },
);

/** Joins one list of `block`. Each join is deferred by itself, which spares solving for sums of unknown lengths. */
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
  for (let first = blocks; isList(first); first = first[0]) {
    depth += 1;
    if (depth > mostAxes)
      throw new TilewiseError("TOO_LARGE", "block", `the lists are nested more than ${mostAxes} deep`);
  }
  // A list that comes many times on its level is joined once.
  const joinedByLevel = range(depth).map(() => new Map<object, LazyArray>());
  const joinLevel = (item: unknown, level: number): LazyArray => {
    const shouldBeList = level < depth;
    if (isList(item) !== shouldBeList)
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
    const array = toLazyArray("roll", x);
    const { axis } = readArguments("roll", rest, ["axis"]);
    let node = isAbsent(axis) ? ravelNode(nodeOf(array)) : nodeOf(array);
    const shifts = oneOrMore("roll", "shift", shift, checkAnyInteger);
    const axes = checkIntegers("roll", "axis", axis ?? 0);
    for (const place of range(at(commonShape("roll", [[shifts.length], [axes.length]]), 0))) {
      const own = checkAxis("roll", axes[place] ?? axes[0], node.shape.length);
      const length = at(node.shape, own);
      const wrapped = length === 0 ? 0 : wrapAround(shifts[place] ?? at(shifts, 0), BigInt(length));
      if (wrapped > 0)
        node = concatNodes(
          [sliceAxis(node, own, length - wrapped, wrapped), sliceAxis(node, own, 0, length - wrapped)],
          own,
        );
    }
    return arrayLike(reshapeNode(node, array.shape), array);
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
    return arrayLike(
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

/** Repeats each cell along an axis by its own count. `total` is the sum of the counts. */
function repeatEach(array: LazyArray, axis: number, counts: LazyArray, total: number): LazyArray {
  const ends = reinterpret(cumulate("sum", nodeOf(counts), 0), "uint64");
  const places = searchKeys(
    ends,
    reinterpret(positions(checkShape("repeat", total), [0]), "uint64"),
    "right",
  );
  return arrayLike(takeNode(nodeOf(array), axis, places), array);
}

const repeatOnceCounted = afterComputing(
  "repeat (counted)",
  (total, array: LazyArray, axis: number, counts: LazyArray) =>
    repeatEach(array, axis, counts, Number(total[0])),
);

const repeatAlong = arrayFunction("repeat", (array: LazyArray, repeats: unknown, axis: number): LazyArray => {
  const inMemory = cellsInMemory("repeat", repeats);
  for (const count of inMemory?.numbers ?? []) checkInteger("repeat", "each count", count, 0);
  if (inMemory?.numbers.length === 1)
    return arrayLike(repeatNode(nodeOf(array), axis, at(inMemory.numbers, 0)), array);
  const given = broadcastChecked("repeat", toIntegers("repeat", "the counts", repeats), [
    at(array.shape, axis),
  ]);
  const counts = chunked(guard(given, ops.not(ops.less(given, 0)), "a count is negative"));
  if (inMemory)
    return repeatEach(
      array,
      axis,
      counts,
      inMemory.numbers.reduce((total, count) => total + count, 0),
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
    return ofDType(array.dtype, repeatedCells);
  },
  variadic,
);

/** One value for all, a pair for before and after, or one of those for each axis. */
type Sides<T> = T | readonly T[] | readonly (readonly T[])[];

interface PadOptions {
  /** Default: `"constant"`. */
  readonly mode?: PadMode | undefined;
  readonly constantValues?: Sides<Scalar> | undefined;
  /** Where a `"linear_ramp"` ends. */
  readonly endValues?: Sides<number> | undefined;
  /** How many cells at an edge a statistic is taken over. Default: all. */
  readonly statLength?: Sides<number> | undefined;
}

/** The option that sets the values of each mode that has one. */
const optionsOfModes: Partial<Record<PadMode, Exclude<keyof PadOptions, "mode">>> = {
  constant: "constantValues",
  linear_ramp: "endValues",
  maximum: "statLength",
  minimum: "statLength",
  mean: "statLength",
  median: "statLength",
};

/** Margins are chunked like the array, but not so finely that a wide one has a great many chunks. */
const shortestMarginChunk = 1024;

/** For each axis, the value for the side before it and for the side after it. */
function checkSides(parameter: string, given: unknown, rank: number): unknown[][] {
  const rows: readonly unknown[] =
    isList(given) && isList(given[0]) ? given : [isList(given) ? given : [given]];
  if ([1, rank].includes(rows.length) && rows.every((row) => isList(row) && [1, 2].includes(row.length)))
    return range(rank)
      .map((axis) => (rows[axis] ?? rows[0]) as unknown[])
      .map((row) => [row[0], row.at(-1)]);
  throw invalid("pad", parameter, `one value, a pair, or a pair for each of ${rank} axes`, given);
}

/**
 * Adds cells before and after each axis.
 * @differs There is no `reflect_type`, and the mode cannot be a function.
 */
export const pad = arrayFunction(
  "pad",
  <D extends DType>(
    x: LazyArray<D>,
    padWidth: Sides<number>,
    ...rest: [options?: PadOptions] | [mode: PadMode, options?: Omit<PadOptions, "mode">]
  ): LazyArray<D> => {
    const array = toLazyArray("pad", x);
    const { mode: named = "constant", ...others } = readArguments(
      "pad",
      rest,
      ["mode"],
      ["constantValues", "endValues", "statLength"],
    );
    const mode = checkChoice("pad", "mode", named, padModes);
    const option = optionsOfModes[mode];
    const [idle] =
      Object.entries(others).find(([name, value]) => name !== option && value !== undefined) ?? [];
    if (idle)
      throw new TilewiseError("INVALID_ARGUMENT", "pad", `${idle} has no effect with mode ${show(mode)}`);
    const values = checkSides(option ?? "", option && others[option], array.ndim);
    // An array with no axes uses none of the widths.
    if (array.ndim === 0 && !isList(padWidth)) checkInteger("pad", "each width", padWidth, 0);
    const margins = checkSides("the widths", padWidth, array.ndim).map((widths, axis) =>
      widths.map((width, side) => ({
        mode,
        width: checkInteger("pad", "each width", width, 0),
        value: at(values, axis)[side],
      })),
    );
    const padded = chunked(padNode("pad", nodeOf(array), margins), (axis) => {
      const [before, after] = at(margins, axis).map(({ width }) =>
        evenAxis(width, Math.max(shortestMarginChunk, longestPart(at(chunkGridOf(array), axis)))),
      );
      return joinAxes([before ?? wholeAxis(0), at(chunkGridOf(array), axis), after ?? wholeAxis(0)]);
    });
    return ofDType(array.dtype, padded);
  },
  variadic,
);
