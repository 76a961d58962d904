// Finds cells: the extremes, those that are not zero, and the places of values among sorted ones.
import type { Shape } from "../../core/boxes.js";
import type { DType } from "../../core/dtypes.js";
import { at, range, sameItems } from "../../core/lists.js";
import { checkChoice, checkOptions, isAbsent } from "../../core/options.js";
import { formatShape } from "../../core/sizes.js";
import { arrayFunction } from "../deferred/array-function.js";
import { unlessSameShapes } from "../deferred/length-conflicts.js";
import { castBits } from "../expr/casts.js";
import { positions } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { KeyOf, Operand, Result } from "../result-types.js";
import { unravelPositions } from "../routines/gather.js";
import { alignSides, mapSide, placesIn, readExactValues } from "./compositions/exact-values.js";
import { reductionFunction } from "./compositions/reductions.js";
import { whereTrue } from "./compositions/where-true.js";
import { take } from "./indexing.js";
import { stack } from "./joining.js";
import type { IndexArray } from "./subscripts/parse.js";
import { checkRank, shapeError } from "./support/axes.js";
import { Operands } from "./support/operands.js";
import { arrayLike, asDeclared, chunked, ofDType, withChunksOf } from "./support/results.js";
import { toLazyArray, toNode } from "./support/to-array.js";

/**
 * The first position of the lowest value.
 * @differs It takes several axes too, and counts over them in row-major order.
 */
export const argmin = reductionFunction("argmin");

/**
 * The first position of the highest value.
 * @differs It takes several axes too, and counts over them in row-major order.
 */
export const argmax = reductionFunction("argmax");

/** @differs It never gives the position of a NaN, even among infinities, and it passes over NaT too. */
export const nanargmin = reductionFunction("nanargmin");

/** @differs It never gives the position of a NaN, even among infinities, and it passes over NaT too. */
export const nanargmax = reductionFunction("nanargmax");

export const countNonzero = reductionFunction("countNonzero");

/** `x` where the condition is true, and `y` elsewhere. */
export const where = arrayFunction(
  "where",
  <const A extends Operand, const B extends Operand>(
    condition: Operand,
    x: A,
    y: B,
  ): LazyArray<Result<"common", KeyOf<A>, KeyOf<B>>> => {
    const operands = new Operands("where", [condition, x, y]);
    const dtype = operands.commonDType(operands.items.slice(1));
    const node = (place: number, wanted: DType): Node => operands.nodeAs(at(operands.items, place), wanted);
    return asDeclared(operands.wrap(ops.where(node(0, "bool"), node(1, dtype), node(2, dtype))));
  },
  { thirdMayBeList: true },
);

/** The row-major positions of the cells that are not zero. */
export const flatnonzero = arrayFunction("flatnonzero", (x: LazyArray): LazyArray<"int64"> => {
  const mask = castBits(toNode("flatnonzero", x), "bool");
  return ofDType("int64", whereTrue(positions(mask.shape, range(mask.shape.length)), mask));
});

/** For each axis of a shape, the positions that some row-major ones stand for. */
const unravelArray = arrayFunction(
  "nonzero (unravel)",
  (flat: LazyArray<"int64">, shape: Shape): LazyArray<"int64">[] =>
    unravelPositions(nodeOf(flat), shape).map((places) => arrayLike(places, flat)),
);

/** For each axis, the positions of the cells that are not zero. */
export const nonzero = arrayFunction("nonzero", (x: LazyArray): LazyArray<"int64">[] => {
  const array = toLazyArray("nonzero", x);
  checkRank("nonzero", "the array", array, 1);
  return unravelArray(flatnonzero(array), array.shape);
});

/** The positions of the cells that are not zero, a row for each. */
export const argwhere = arrayFunction("argwhere", (x: LazyArray): LazyArray<"int64"> => stack(nonzero(x), 1));

interface SearchOptions {
  /** Whether a value goes before equal ones, which is the default, or after. */
  readonly side?: "left" | "right" | undefined;
  /** The positions that put the array in order, if it is not. */
  readonly sorter?: IndexArray | undefined;
}

/** Where each value would go in a sorted array of one axis. */
export const searchsorted = arrayFunction(
  "searchsorted",
  (x: Operand, values: Operand, options?: SearchOptions): LazyArray<"int64"> => {
    const operation = "searchsorted";
    const { side = "left", sorter } = checkOptions(operation, options, ["side", "sorter"]);
    const given = readExactValues(operation, x);
    const wanted = readExactValues(operation, values);
    checkRank(operation, "the sorted array", given.array, 1, 1);
    const [cells, entries] = alignSides(operation, wanted, given);
    const table = isAbsent(sorter)
      ? entries
      : mapSide(entries, (node) => nodeOf(take(chunked(node), sorter)));
    const shapes = [table.cells.shape, given.array.shape];
    if (!sameItems(table.cells.shape, given.array.shape)) {
      const problem = `sorter must have shape ${formatShape(given.array.shape)}`;
      throw unlessSameShapes(shapes, shapeError(operation, problem, table.cells.shape));
    }
    const places = placesIn(table, cells, checkChoice(operation, "side", side, ["left", "right"]));
    return ofDType("int64", withChunksOf(places, wanted.array));
  },
);
