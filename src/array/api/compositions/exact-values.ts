// Brings the two sides of a comparison or a search to one dtype, without rounding integers.
//
// Promotion takes int64 beside uint64, or beside a list of numbers, to float64, in which 2^60 and 2^60 + 1 are equal.
// Here one side keeps its integer dtype instead, and each value of the other becomes the nearest integer of that dtype
// at or below it, with an offset whose sign says on which side of that integer it really lies. Beside uint64:
//
//   value     -5    7    7.5    2^64        NaN
//   cell       0    7    7      2^64 - 1    2^64 - 1
//   offset    -1    0    1      1           NaN
//
// An array of floats is still compared in floats, as in NumPy.
import { type DType, integerRange, isFloat, isInteger } from "../../../core/dtypes.js";
import { isList } from "../../../core/lists.js";
import { stridedOver } from "../../../core/ndarrays.js";
import { encodeData, isScalar } from "../../../core/scalars.js";
import { castBits } from "../../expr/casts.js";
import { constantLike } from "../../expr/constants.js";
import { hasCells, type Node } from "../../expr/nodes.js";
import { ops, type Relation } from "../../expr/ops.js";
import { broadcast } from "../../expr/views.js";
import { type LazyArray, nodeOf } from "../../lazy-array.js";
import { searchKeys } from "../../routines/search.js";
import { castToCommon, commonDType } from "../support/casting.js";
import { scalarsIn, toLazyArray } from "../support/to-array.js";
import { equalityKeys } from "./order-keys.js";
import { reduceAll } from "./reductions.js";

/** One side's values. Both sides' cells have one dtype, and at most one side has offsets. */
export interface ComparisonSide {
  readonly cells: Node;
  /** For each cell, a float32 with the sign of the value less the cell, or NaN for a value that is NaN. */
  readonly offsets?: Node | undefined;
}

type WideDType = "int64" | "uint64";

export type Exact = number | bigint;

/** An argument as an array, and the values of a scalar or list if one of them is too large for a float64's digits. */
export interface ExactValues {
  readonly array: LazyArray;
  readonly exact?: readonly Exact[];
}

const isLarge = (value: unknown): boolean =>
  (typeof value === "bigint" || Number.isFinite(value)) && Math.abs(Number(value)) > Number.MAX_SAFE_INTEGER;

const fits = (values: readonly Exact[], dtype: WideDType): boolean => {
  const [lowest, highest] = integerRange(dtype);
  return values.every(
    (value) => (typeof value === "bigint" || Number.isInteger(value)) && value >= lowest && value <= highest,
  );
};

const dtypeHolding = (values: readonly Exact[]): WideDType | undefined =>
  (["int64", "uint64"] as const).find((dtype) => fits(values, dtype));

/** Reads an argument of a comparison or a search, which may be a list that no one dtype holds. */
export function readExactValues(operation: string, given: unknown): ExactValues {
  const values = isList(given) || isScalar(given) ? scalarsIn(operation, given) : [];
  const areNumbers = values.every((value) => typeof value === "bigint" || typeof value === "number");
  if (!areNumbers || !values.some(isLarge)) return { array: toLazyArray(operation, given) };
  const dtype = values.every((value) => typeof value === "bigint") ? dtypeHolding(values) : undefined;
  return { array: toLazyArray(operation, given, dtype ?? "float64"), exact: values };
}

function memoryNode(operation: string, values: readonly Exact[], dtype: DType, { shape }: LazyArray): Node {
  return {
    kind: "memory",
    shape,
    dtype,
    inputs: [],
    array: stridedOver(encodeData(operation, values, dtype), shape),
  };
}

/** A side's cells in an integer dtype, if one holds them all. */
function integersOf(operation: string, { array, exact }: ExactValues): Node | undefined {
  if (isInteger(array.dtype) || array.dtype === "bool") return nodeOf(array);
  const dtype = exact && dtypeHolding(exact);
  return dtype && memoryNode(operation, exact, dtype, array);
}

/** The side for any values, where the other side has integers of `dtype`. */
function valuesBeside(
  operation: string,
  values: readonly Exact[],
  dtype: WideDType,
  array: LazyArray,
): ComparisonSide {
  const [lowest, highest] = integerRange(dtype);
  const floor = (value: Exact): Exact => (typeof value === "bigint" ? value : Math.floor(value));
  const cells = values.map((value) => {
    if (value < lowest) return lowest;
    return value <= highest ? floor(value) : highest;
  });
  const offsets = values.map((value, place) => {
    const cell = cells[place] ?? value;
    return Number.isNaN(value) ? NaN : Number(value > cell) - Number(value < cell);
  });
  return {
    cells: memoryNode(operation, cells, dtype, array),
    offsets: memoryNode(operation, offsets, "float32", array),
  };
}

const widened = (node: Node): Node => (node.dtype === "uint64" ? node : castBits(node, "int64"));

/** The side for signed integers where the other has uint64, or for uint64 where the other has signed integers. */
function integersBeside(node: Node, dtype: WideDType): ComparisonSide {
  const own = widened(node);
  const clamped = dtype === "uint64" ? ops.maximum(own, 0) : ops.minimum(own, integerRange(dtype)[1]);
  const offset = (value: number): Node => constantLike(own, value, "float32");
  return {
    cells: castBits(clamped, dtype),
    offsets: ops.where(ops.equal(clamped, own), offset(0), offset(dtype === "uint64" ? -1 : 1)),
  };
}

/** The two sides in one dtype. Of two sides that are all integers, only the first can get offsets. */
export function alignSides(
  operation: string,
  first: ExactValues,
  second: ExactValues,
): [ComparisonSide, ComparisonSide] {
  const left = integersOf(operation, first);
  const right = integersOf(operation, second);
  if (left && right && isFloat(commonDType(operation, [left.dtype, right.dtype]))) {
    const cells = widened(right);
    return [integersBeside(left, cells.dtype as WideDType), { cells }];
  }
  if (left && !right && second.exact) {
    const cells = widened(left);
    return [{ cells }, valuesBeside(operation, second.exact, cells.dtype as WideDType, second.array)];
  }
  if (right && !left && first.exact) {
    const [rightSide, leftSide] = alignSides(operation, second, first);
    return [leftSide, rightSide];
  }
  const [leftCells, rightCells] = castToCommon(
    operation,
    left && right ? [left, right] : [nodeOf(first.array), nodeOf(second.array)],
  );
  return [{ cells: leftCells }, { cells: rightCells }];
}

/** A side with its cells and its offsets moved or picked alike. */
export const mapSide = ({ cells, offsets }: ComparisonSide, move: (node: Node) => Node): ComparisonSide => ({
  cells: move(cells),
  offsets: offsets && move(offsets),
});

/** Whether a relation holds between two sides of one shape. */
export function holds(relation: Relation, first: ComparisonSide, second: ComparisonSide): Node {
  const betweenCells = ops[relation](first.cells, second.cells);
  const offsets = first.offsets ?? second.offsets;
  if (!offsets) return betweenCells;
  const betweenOffsets = ops[relation](first.offsets ?? 0, second.offsets ?? 0);
  return ops.where(
    ops.or(ops.equal(first.cells, second.cells), ops.isnan(offsets)),
    betweenOffsets,
    betweenCells,
  );
}

/** Whether each value lies above its cell. NaN counts as above, since it sorts last. */
const liesAbove = (offsets: Node): Node => ops.not(ops.lessEqual(offsets, 0));

/** Where each value would go in a sorted table of one axis. */
export function placesIn(table: ComparisonSide, values: ComparisonSide, side: "left" | "right"): Node {
  const placesAmong = (entries: Node, own = side): Node =>
    searchKeys(equalityKeys(entries), equalityKeys(values.cells), own);
  if (values.offsets) {
    const places = ops.where(
      liesAbove(values.offsets),
      placesAmong(table.cells, "right"),
      placesAmong(table.cells),
    );
    return ops.where(ops.less(values.offsets, 0), 0, places);
  }
  if (!table.offsets || !hasCells(table.cells)) return placesAmong(table.cells);
  const count = (flags: Node): Node => broadcast(reduceAll("countNonzero", flags), values.cells.shape);
  // Entries below the dtype's range come before every value, and those above it come after.
  if (side === "left") return ops.maximum(placesAmong(table.cells), count(ops.less(table.offsets, 0)));
  const ceilings = ops.add(table.cells, castBits(liesAbove(table.offsets), table.cells.dtype));
  const isInRange = ops.lessEqual(table.cells, ceilings);
  return ops.minimum(placesAmong(ops.where(isInRange, ceilings, table.cells)), count(isInRange));
}
