// Distinct values, found by counting for narrow integers, by hashing if they are few, and otherwise by sorting.
// As in the standard, each NaN is distinct, and -0 equals +0.
import type { Shape } from "../../core/boxes.js";
import { type DType, isSigned, itemSize } from "../../core/dtypes.js";
import { product, range } from "../../core/lists.js";
import { checkFlag, checkOptions } from "../../core/options.js";
import { afterComputing, arrayFunction } from "../deferred/array-function.js";
import { castBits, reinterpret } from "../expr/casts.js";
import { constant, constantLike, positions } from "../expr/constants.js";
import { hasCells, memoryNode, type Node, unknownLength } from "../expr/nodes.js";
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
import { equalityKeys, fromKeys, missingKey } from "./compositions/order-keys.js";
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

/** The distinct values, given a list of all that there can be, and each cell's place in that list. */
function uniqueAmong<D extends DType>(
  operation: string,
  array: LazyArray<D>,
  candidates: Node,
  bins: Node,
): Unique<D> {
  const axes = range(array.ndim);
  const count = product(candidates.shape);
  const counts = tally(operation, bins, count, undefined);
  const isPresent = ops.less(0, counts);
  const firsts = pickAxes(reduceGroups("min", positions(array.shape, axes), axes, bins, count), [0]);
  const places = ops.subtract(cumulate("sum", castBits(isPresent, "int64"), 0), 1);
  return {
    values: ofDType(array.dtype, whereTrue(candidates, isPresent)),
    indices: ofDType("int64", whereTrue(firsts, isPresent)),
    inverseIndices: ofDType("int64", withChunksOf(takeNode(places, 0, bins), array)),
    counts: ofDType("int64", whereTrue(counts, isPresent)),
  };
}

function uniqueByCounting<D extends DType>(
  operation: string,
  array: LazyArray<D>,
  possibleValues: number,
): Unique<D> {
  const lowest = isSigned(array.dtype) ? -possibleValues / 2 : 0;
  const wide = castBits(nodeOf(array), "int64");
  const candidates = castBits(ops.add(positions([possibleValues], [0]), lowest), array.dtype);
  return uniqueAmong(operation, array, candidates, lowest === 0 ? wide : ops.subtract(wide, lowest));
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
    const found = (listed as BigUint64Array).slice(1, 1 + count).sort();
    // Each missing value is distinct, which the keys do not show.
    const hasMissing = canBeMissing(array.dtype) && found.at(-1) === missingKey;
    if (count > mostDistinct || hasMissing) return uniqueBySorting(operation, array)[part];
    const table = memoryNode("uint64", found);
    const values = fromKeys(table, array.dtype);
    if (part === "values") return chunked(values);
    const bins = searchKeys(table, equalityKeys(nodeOf(array)), "left");
    return part === "inverseIndices"
      ? withChunksOf(bins, array)
      : uniqueAmong(operation, array, values, bins)[part];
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
    const isFound = ops.and(
      findKeys(equalityKeys(ravelNode(members.cells)), equalityKeys(cells)),
      offsets ? isExact(offsets) : ops.not(isMissing(cells)),
    );
    return ofDType("bool", withChunksOf(inverts ? ops.not(isFound) : isFound, own.array));
  },
);
