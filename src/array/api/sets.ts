// Distinct values, found by sorting. As in the standard, each NaN is distinct, and -0 equals +0.
import type { DType } from "../../core/dtypes.js";
import { checkFlag, checkOptions } from "../../core/options.js";
import { lifted } from "../deferred/lifting.js";
import { join, raveled, reshaped } from "../expr/arranging.js";
import {
  along,
  and,
  castBits,
  constant,
  hasCells,
  isBelow,
  like,
  minus,
  not,
  or,
  positions,
  reinterpret,
  test,
} from "../expr/build.js";
import type { Node } from "../expr/nodes.js";
import { orderOf, scan, search, sorted } from "../expr/routines.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { Operand } from "../result-types.js";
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

const lengthsOfRuns = lifted(
  "uniqueCounts (runs)",
  (starts: LazyArray<"int64">, total: number): LazyArray<"int64"> => {
    const bounds = join([nodeOf(starts), constant("uniqueCounts", total, "int64", [1])], 0);
    return chunked(minus(along(bounds, 0, 1, starts.size), nodeOf(starts)));
  },
);

function findUnique<D extends DType>(operation: string, x: LazyArray<D>): Unique<D> {
  const array = toLazyArray(operation, x);
  const [flat, { size }] = [raveled(nodeOf(array)), array];
  const [keys, pairs] = [tyingKeys(flat), Math.max(0, size - 1)];
  const inOrder = sorted(keys);
  const values = fromKeys(inOrder, array.dtype);
  const changes = or(
    test("notEqual", along(inOrder, 0, 1, pairs), along(inOrder, 0, 0, pairs)),
    isMissing(along(values, 0, 1, pairs)),
  );
  const isFirst = join([constant(operation, true, "bool", [size - pairs]), changes], 0);
  const order = orderOf(keys);
  const places = minus(scan("sum", castBits(isFirst, "int64"), 0), 1);
  return {
    values: whereTrue(values, isFirst),
    indices: whereTrue(order, isFirst),
    inverseIndices: derived(reshaped(sorted(reinterpret(order, "uint64"), places), array.shape), array),
    counts: lengthsOfRuns(whereTrue(positions([size], [0]), isFirst), size),
  };
}

/** The distinct values, where each first comes, each cell's place among them, and their counts. */
export const uniqueAll = lifted("uniqueAll", <D extends DType>(x: LazyArray<D>): Unique<D> =>
  findUnique("uniqueAll", x),
);

export const uniqueCounts = lifted(
  "uniqueCounts",
  <D extends DType>(x: LazyArray<D>): Pick<Unique<D>, "values" | "counts"> => {
    const { values, counts } = findUnique("uniqueCounts", x);
    return { values, counts };
  },
);

export const uniqueInverse = lifted(
  "uniqueInverse",
  <D extends DType>(x: LazyArray<D>): Pick<Unique<D>, "values" | "inverseIndices"> => {
    const { values, inverseIndices } = findUnique("uniqueInverse", x);
    return { values, inverseIndices };
  },
);

/** @differs The values are always sorted, and a zero is +0. */
export const uniqueValues = lifted(
  "uniqueValues",
  <D extends DType>(x: LazyArray<D>): LazyArray<D> => findUnique("uniqueValues", x).values,
);

/** Whether each cell is among some values. */
export const isin = lifted(
  "isin",
  (x: Operand, values: Operand, options?: { readonly invert?: boolean | undefined }): LazyArray<"bool"> => {
    const inverts = checkFlag("isin", "invert", checkOptions("isin", options, ["invert"]).invert, false);
    const own = readValues("isin", x);
    const [{ cells, offsets }, members] = toComparands("isin", own, readValues("isin", values));
    // A value that has an offset equals no integer.
    const isExact = (node: Node): Node => test("equal", node, like(node, 0));
    if (members.offsets) return isin(x, whereTrue(members.cells, isExact(members.offsets)), options);
    if (!hasCells(members.cells)) return derived(like(cells, inverts, "bool"), own.array);
    const table = sorted(tyingKeys(raveled(members.cells)));
    const keys = tyingKeys(cells);
    const isFound = and(
      isBelow(search(table, keys, "left"), search(table, keys, "right")),
      offsets ? isExact(offsets) : not(isMissing(cells)),
    );
    return derived(inverts ? not(isFound) : isFound, own.array);
  },
);
