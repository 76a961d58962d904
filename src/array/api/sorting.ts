import { variadic } from "../../core/calls.js";
import type { DType } from "../../core/dtypes.js";
import { at, sameItems } from "../../core/lists.js";
import { checkChoice, checkFlag, checkOptions, checkReach, isAbsent } from "../../core/options.js";
import { formatShape } from "../../core/sizes.js";
import { unlessSameShapes } from "../deferred/length-conflicts.js";
import { arrayFunction } from "../deferred/lifting.js";
import { positions } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { moveAxis, sliceAxis } from "../expr/views.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { Operand } from "../result-types.js";
import { concatNodes } from "../routines/concatenate.js";
import { reshapeNode } from "../routines/reshape.js";
import { routineBlockCells } from "../routines/routine.js";
import { argsortKeys, sortByKeys } from "../routines/sort.js";
import { alongOrFlat, type AxisOptions, chunked, derived, readArguments } from "./arguments.js";
import { checkRank, shapeError } from "./axes.js";
import { placesIn, readValues, rearranged, toComparands } from "./comparands.js";
import { take } from "./indexing.js";
import type { IndexArray } from "./indices.js";
import { fromKeys, reversedIf, toKeys, tyingKeys } from "./order-keys.js";

export interface SortOptions {
  /** Default: the last. With null, the array is taken as flat. */
  readonly axis?: number | null | undefined;
  readonly descending?: boolean | undefined;
  /** Sorts are stable in any case. */
  readonly stable?: boolean | undefined;
}

/** Has `build` work along the last axis. */
function overLanes(
  operation: string,
  x: unknown,
  given: unknown,
  build: (lanes: Node) => Node,
): LazyArray<never> {
  const [array, axis] = alongOrFlat(operation, x, given === undefined ? -1 : given);
  return derived(moveAxis(build(moveAxis(nodeOf(array), axis, array.ndim - 1)), array.ndim - 1, axis), array);
}

function checkSortOptions(
  operation: string,
  options: SortOptions | undefined,
): [axis: unknown, isDescending: boolean] {
  const { axis, descending, stable } = checkOptions(operation, options, ["axis", "descending", "stable"]);
  checkFlag(operation, "stable", stable, true);
  return [axis, checkFlag(operation, "descending", descending, false)];
}

/**
 * The values in order along an axis, with NaN as the largest.
 * @differs -0 comes before +0.
 */
export const sort = arrayFunction(
  "sort",
  <D extends DType>(x: LazyArray<D>, options?: SortOptions): LazyArray<D> => {
    const [axis, isDescending] = checkSortOptions("sort", options);
    return overLanes("sort", x, axis, (lanes) =>
      fromKeys(reversedIf(isDescending, sortByKeys(reversedIf(isDescending, toKeys(lanes)))), lanes.dtype),
    );
  },
);

/** The positions that put the values in order. Equal values keep theirs, in either direction. */
export const argsort = arrayFunction("argsort", (x: LazyArray, options?: SortOptions): LazyArray<"int64"> => {
  const [axis, isDescending] = checkSortOptions("argsort", options);
  return overLanes("argsort", x, axis, (lanes) => argsortKeys(reversedIf(isDescending, tyingKeys(lanes))));
});

/** The lowest keys of each lane, or the values that go with them. A long lane first keeps the lowest of each block. */
function lowest(count: number, keys: Node, values?: Node): Node {
  const last = keys.shape.length - 1;
  const length = at(keys.shape, last);
  if (length <= routineBlockCells || count > routineBlockCells / 4)
    return sliceAxis(sortByKeys(keys, values), last, 0, Math.min(count, length));
  const [blocks, outer] = [Math.floor(length / routineBlockCells), keys.shape.slice(0, last)];
  const inBlocks = (node: Node): Node =>
    reshapeNode(sliceAxis(node, last, 0, blocks * routineBlockCells), [...outer, blocks, routineBlockCells]);
  const candidates = (carried?: Node): Node => {
    const kept = lowest(count, inBlocks(keys), carried && inBlocks(carried));
    return concatNodes(
      [
        reshapeNode(kept, [...outer, blocks * count]),
        sliceAxis(carried ?? keys, last, blocks * routineBlockCells, length % routineBlockCells),
      ],
      last,
    );
  };
  return lowest(count, candidates(), values && candidates(values));
}

/** The `k` largest values along an axis, largest first; for a negative `k`, the smallest, smallest first. */
export const topk = arrayFunction(
  "topk",
  <D extends DType>(x: LazyArray<D>, k: number, ...rest: [axis?: number | AxisOptions]): LazyArray<D> => {
    const count = Math.abs(checkReach("topk", "k", k));
    return overLanes("topk", x, readArguments("topk", rest, ["axis"]).axis, (lanes) =>
      fromKeys(reversedIf(k > 0, lowest(count, reversedIf(k > 0, toKeys(lanes)))), lanes.dtype),
    );
  },
  variadic,
);

/** The positions of the values that `topk` gives. */
export const argtopk = arrayFunction(
  "argtopk",
  (x: LazyArray, k: number, ...rest: [axis?: number | AxisOptions]): LazyArray<"int64"> => {
    const count = Math.abs(checkReach("argtopk", "k", k));
    return overLanes("argtopk", x, readArguments("argtopk", rest, ["axis"]).axis, (lanes) =>
      lowest(count, reversedIf(k > 0, tyingKeys(lanes)), positions(lanes.shape, [lanes.shape.length - 1])),
    );
  },
  variadic,
);

export interface SearchOptions {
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
    const given = readValues(operation, x);
    const wanted = readValues(operation, values);
    checkRank(operation, "the sorted array", given.array, 1, 1);
    const [cells, entries] = toComparands(operation, wanted, given);
    const table = isAbsent(sorter)
      ? entries
      : rearranged(entries, (node) => nodeOf(take(chunked(node), sorter)));
    const shapes = [table.cells.shape, given.array.shape];
    if (!sameItems(table.cells.shape, given.array.shape)) {
      const problem = `sorter must have shape ${formatShape(given.array.shape)}`;
      throw unlessSameShapes(shapes, shapeError(operation, problem, table.cells.shape));
    }
    return derived(
      placesIn(table, cells, checkChoice(operation, "side", side, ["left", "right"])),
      wanted.array,
    );
  },
);
