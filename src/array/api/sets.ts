// Distinct values, found by counting for narrow integers, by hashing if they are few, and otherwise by sorting.
// As in the standard, each NaN is distinct, and -0 equals +0.
import type { Shape } from "../../core/boxes.js";
import { type DType, isFloat, isSigned, isTime, itemSize } from "../../core/dtypes.js";
import { range } from "../../core/lists.js";
import { checkFlag, checkOptions } from "../../core/options.js";
import { afterComputing, arrayFunction } from "../deferred/array-function.js";
import { castBits, reinterpret } from "../expr/casts.js";
import { constant, constantLike, positions } from "../expr/constants.js";
import { hasCells, type Node, unknownLength } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import { pickAxes, sliceAxis } from "../expr/views.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { Operand } from "../result-types.js";
import { concatNodes } from "../routines/concatenate.js";
import { cumulate } from "../routines/cumulative.js";
import { distinctKeys, mostDistinct } from "../routines/distinct.js";
import { takeNode } from "../routines/gather.js";
import { reduceGroups } from "../routines/grouped-reduction.js";
import { ravelNode, reshapeNode } from "../routines/reshape.js";
import { routineBlockCells } from "../routines/routine.js";
import { findKeys, searchKeys } from "../routines/search.js";
import { argsortKeys, sortByKeys } from "../routines/sort.js";
import { tally } from "./compositions/binning.js";
import { alignSides, readExactValues } from "./compositions/exact-values.js";
import { canBeMissing, isMissing } from "./compositions/missing.js";
import { equalityKeys, fromKeys, missingKey, toKeys } from "./compositions/order-keys.js";
import { whereTrue } from "./compositions/where-true.js";
import { chunked, ofDType, withChunksOf } from "./support/results.js";
import { toLazyArray } from "./support/to-array.js";

interface Unique<D extends DType> {
  /** In rising order. */
  readonly values: LazyArray<D>;
  /** The row-major position where each value first comes. */
  readonly indices: LazyArray<"int64">;
  /** For each cell of the array, the place of its value. */
  readonly inverseIndices: LazyArray<"int64">;
  readonly counts: LazyArray<"int64">;
}

/** The count of each value, from the positions at which it starts among `total` sorted cells. */
const countsFromStarts = arrayFunction(
  "uniqueCounts (runs)",
  (starts: LazyArray, total: number): LazyArray => {
    const bounds = concatNodes([nodeOf(starts), constant("uniqueCounts", total, "int64", [1])], 0);
    return chunked(ops.subtract(sliceAxis(bounds, 0, 1, starts.size), nodeOf(starts)));
  },
);

/** Cells of up to this many bytes are counted, if there are at least so many for each value that they can have. */
const counting = { widestCell: 2, leastCellsPerValue: 4 };

/** For each of `count` bins, the row-major position of the first cell that falls in it. */
function firstInEachBin(bins: Node, count: number): Node {
  const axes = range(bins.shape.length);
  return pickAxes(reduceGroups("min", positions(bins.shape, axes), axes, bins, count), [0]);
}

function uniqueByCounting<D extends DType>(
  operation: string,
  array: LazyArray<D>,
  possibleValues: number,
): Unique<D> {
  const lowest = isSigned(array.dtype) ? -possibleValues / 2 : 0;
  const wide = castBits(nodeOf(array), "int64");
  const bins = lowest === 0 ? wide : ops.subtract(wide, lowest);
  const counts = tally(operation, bins, possibleValues, undefined);
  const isPresent = ops.less(0, counts);
  const values = castBits(ops.add(positions([possibleValues], [0]), lowest), array.dtype);
  const places = ops.subtract(cumulate("sum", castBits(isPresent, "int64"), 0), 1);
  return {
    values: ofDType(array.dtype, whereTrue(values, isPresent)),
    indices: ofDType("int64", whereTrue(firstInEachBin(bins, possibleValues), isPresent)),
    inverseIndices: ofDType("int64", withChunksOf(takeNode(places, 0, bins), array)),
    counts: ofDType("int64", whereTrue(counts, isPresent)),
  };
}

function uniqueBySorting<D extends DType>(operation: string, array: LazyArray<D>): Unique<D> {
  const flat = ravelNode(nodeOf(array));
  const { size } = array;
  const keys = equalityKeys(flat);
  const pairs = Math.max(0, size - 1);
  const inOrder = sortByKeys(keys);
  const values = fromKeys(inOrder, array.dtype);
  const changes = ops.or(
    ops.notEqual(sliceAxis(inOrder, 0, 1, pairs), sliceAxis(inOrder, 0, 0, pairs)),
    isMissing(sliceAxis(values, 0, 1, pairs)),
  );
  const isFirst = concatNodes([constant(operation, true, "bool", [size - pairs]), changes], 0);
  const order = argsortKeys(keys);
  const places = ops.subtract(cumulate("sum", castBits(isFirst, "int64"), 0), 1);
  const inverse = reshapeNode(sortByKeys(reinterpret(order, "uint64"), places), array.shape);
  return {
    values: ofDType(array.dtype, whereTrue(values, isFirst)),
    indices: ofDType("int64", whereTrue(order, isFirst)),
    inverseIndices: ofDType("int64", withChunksOf(inverse, array)),
    counts: ofDType("int64", countsFromStarts(whereTrue(positions([size], [0]), isFirst), size)),
  };
}

/** One part of the result, once the cells of `distinctKeys` have been computed. */
const uniqueOnceHashed = afterComputing(
  "unique (hashed)",
  (listed, operation: string, array: LazyArray, part: keyof Unique<DType>): LazyArray => {
    const count = Number(listed[0]);
    // Each missing value is distinct, which the keys do not show.
    const hasMissing = canBeMissing(array.dtype) && (listed as BigUint64Array).includes(missingKey);
    if (count > mostDistinct || hasMissing) return uniqueBySorting(operation, array)[part];
    // As a node, the list is equal for all the parts of the result, which so share one search.
    const keys = equalityKeys(nodeOf(array));
    const table = sortByKeys(sliceAxis(distinctKeys(keys), 0, 1, count));
    const bins = searchKeys(table, keys, "left");
    switch (part) {
      case "values":
        return chunked(fromKeys(table, array.dtype));
      case "indices":
        return chunked(firstInEachBin(bins, count));
      case "inverseIndices":
        return withChunksOf(bins, array);
      case "counts":
        return chunked(tally(operation, bins, count, undefined));
    }
  },
);

/** Hashes the cells first, and sorts them only if that finds many distinct values. */
function uniqueByHashing<D extends DType>(operation: string, array: LazyArray<D>): Unique<D> {
  const listed = chunked(distinctKeys(equalityKeys(nodeOf(array))));
  const partOf = <To extends DType>(
    part: keyof Unique<D>,
    dtype: To,
    shape: Shape = [unknownLength],
  ): LazyArray<To> => ofDType(dtype, uniqueOnceHashed({ shape, dtype }, listed, operation, array, part));
  return {
    values: partOf("values", array.dtype),
    indices: partOf("indices", "int64"),
    inverseIndices: ofDType(
      "int64",
      withChunksOf(nodeOf(partOf("inverseIndices", "int64", array.shape)), array),
    ),
    counts: partOf("counts", "int64"),
  };
}

function findUnique<D extends DType>(operation: string, x: LazyArray<D>): Unique<D> {
  const array = toLazyArray(operation, x);
  const cellBytes = itemSize(array.dtype);
  const possibleValues = 256 ** cellBytes;
  if (cellBytes <= counting.widestCell && array.size >= counting.leastCellsPerValue * possibleValues)
    return uniqueByCounting(operation, array, possibleValues);
  return array.size > routineBlockCells
    ? uniqueByHashing(operation, array)
    : uniqueBySorting(operation, array);
}

/** The distinct values, where each first comes, each cell's place among them, and their counts. */
export const uniqueAll = arrayFunction("uniqueAll", <D extends DType>(x: LazyArray<D>): Unique<D> =>
  findUnique("uniqueAll", x),
);

export const uniqueCounts = arrayFunction(
  "uniqueCounts",
  <D extends DType>(x: LazyArray<D>): Pick<Unique<D>, "values" | "counts"> => {
    const { values, counts } = findUnique("uniqueCounts", x);
    return { values, counts };
  },
);

export const uniqueInverse = arrayFunction(
  "uniqueInverse",
  <D extends DType>(x: LazyArray<D>): Pick<Unique<D>, "values" | "inverseIndices"> => {
    const { values, inverseIndices } = findUnique("uniqueInverse", x);
    return { values, inverseIndices };
  },
);

/** @differs The values are always sorted, and a zero is +0. */
export const uniqueValues = arrayFunction(
  "uniqueValues",
  <D extends DType>(x: LazyArray<D>): LazyArray<D> => findUnique("uniqueValues", x).values,
);

/** The keys of the values that `isin` looks for. NaN gets that of -0, which no cell has as its equality key. */
function memberKeys(members: Node): Node {
  if (!isFloat(members.dtype)) return equalityKeys(members);
  return ops.where(ops.isnan(members), toKeys(constantLike(members, -0)), equalityKeys(members));
}

/** Whether each cell is among some values. */
export const isin = arrayFunction(
  "isin",
  (x: Operand, values: Operand, options?: { readonly invert?: boolean | undefined }): LazyArray<"bool"> => {
    const inverts = checkFlag("isin", "invert", checkOptions("isin", options, ["invert"]).invert, false);
    const own = readExactValues("isin", x);
    const [{ cells, offsets }, members] = alignSides("isin", own, readExactValues("isin", values));
    // A value that has an offset equals no integer.
    const isExact = (node: Node): Node => ops.equal(node, 0);
    if (members.offsets) return isin(x, whereTrue(members.cells, isExact(members.offsets)), options);
    if (!hasCells(members.cells))
      return ofDType("bool", withChunksOf(constantLike(cells, inverts, "bool"), own.array));
    let isFound = findKeys(memberKeys(ravelNode(members.cells)), equalityKeys(cells));
    if (offsets) isFound = ops.and(isFound, isExact(offsets));
    if (isTime(cells.dtype)) isFound = ops.and(isFound, ops.not(isMissing(cells)));
    return ofDType("bool", withChunksOf(inverts ? ops.not(isFound) : isFound, own.array));
  },
);
