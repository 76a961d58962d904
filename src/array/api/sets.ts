// Distinct values, found by sorting. As in the standard, each NaN is distinct, and -0 equals +0.
import type { DType } from "../../core/dtypes.js";
import { checkFlag, checkOptions } from "../../core/options.js";
import { arrayFunction } from "../deferred/lifting.js";
import { castBits, reinterpret } from "../expr/casts.js";
import { constant, constantLike, positions } from "../expr/constants.js";
import { hasCells, type Node } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import { sliceAxis } from "../expr/views.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { Operand } from "../result-types.js";
import { concatNodes } from "../routines/concatenate.js";
import { cumulate } from "../routines/cumulative.js";
import { ravelNode, reshapeNode } from "../routines/reshape.js";
import { searchKeys } from "../routines/search.js";
import { argsortKeys, sortByKeys } from "../routines/sort.js";
import { chunked, derived } from "./arguments.js";
import { toLazyArray } from "./asarray.js";
import { readValues, toComparands } from "./comparands.js";
import { whereTrue } from "./masks.js";
import { fromKeys, isMissing, tyingKeys } from "./order-keys.js";

export interface Unique<D extends DType> {
  /** In rising order. */
  readonly values: LazyArray<D>;
  /** The row-major position where each value first comes. */
  readonly indices: LazyArray<"int64">;
  /** For each cell of the array, the place of its value. */
  readonly inverseIndices: LazyArray<"int64">;
  readonly counts: LazyArray<"int64">;
}

const lengthsOfRuns = arrayFunction(
  "uniqueCounts (runs)",
  (starts: LazyArray<"int64">, total: number): LazyArray<"int64"> => {
    const bounds = concatNodes([nodeOf(starts), constant("uniqueCounts", total, "int64", [1])], 0);
    return chunked(ops.subtract(sliceAxis(bounds, 0, 1, starts.size), nodeOf(starts)));
  },
);

function findUnique<D extends DType>(operation: string, x: LazyArray<D>): Unique<D> {
  const array = toLazyArray(operation, x);
  const [flat, { size }] = [ravelNode(nodeOf(array)), array];
  const [keys, pairs] = [tyingKeys(flat), Math.max(0, size - 1)];
  const inOrder = sortByKeys(keys);
  const values = fromKeys(inOrder, array.dtype);
  const changes = ops.or(
    ops.notEqual(sliceAxis(inOrder, 0, 1, pairs), sliceAxis(inOrder, 0, 0, pairs)),
    isMissing(sliceAxis(values, 0, 1, pairs)),
  );
  const isFirst = concatNodes([constant(operation, true, "bool", [size - pairs]), changes], 0);
  const order = argsortKeys(keys);
  const places = ops.subtract(cumulate("sum", castBits(isFirst, "int64"), 0), 1);
  return {
    values: whereTrue(values, isFirst),
    indices: whereTrue(order, isFirst),
    inverseIndices: derived(
      reshapeNode(sortByKeys(reinterpret(order, "uint64"), places), array.shape),
      array,
    ),
    counts: lengthsOfRuns(whereTrue(positions([size], [0]), isFirst), size),
  };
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
    const own = readValues("isin", x);
    const [{ cells, offsets }, members] = toComparands("isin", own, readValues("isin", values));
    // A value that has an offset equals no integer.
    const isExact = (node: Node): Node => ops.equal(node, constantLike(node, 0));
    if (members.offsets) return isin(x, whereTrue(members.cells, isExact(members.offsets)), options);
    if (!hasCells(members.cells)) return derived(constantLike(cells, inverts, "bool"), own.array);
    const table = sortByKeys(tyingKeys(ravelNode(members.cells)));
    const keys = tyingKeys(cells);
    const isFound = ops.and(
      ops.less(searchKeys(table, keys, "left"), searchKeys(table, keys, "right")),
      offsets ? isExact(offsets) : ops.not(isMissing(cells)),
    );
    return derived(inverts ? ops.not(isFound) : isFound, own.array);
  },
);
