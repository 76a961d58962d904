// Makes the nodes that a native routine computes a block at a time.
import { denseStrides, type Shape } from "../../core/boxes.js";
import { isFloat } from "../../core/dtypes.js";
import { at, product, range } from "../../core/lists.js";
import { join, raveled, reshaped } from "./arranging.js";
import {
  along,
  blank,
  broadcast,
  castBits,
  fold,
  hasCells,
  isBelow,
  modulo,
  moved,
  not,
  pickAxes,
  plus,
  positions,
  reinterpret,
  times,
  wholeOver,
} from "./build.js";
import { type Cuts, mostParts, rowMajorCuts, rowMajorExtent, tooManyBlocks } from "./cuts.js";
import type { Node } from "./nodes.js";
import { noAxis } from "./transform.js";

/** The cells in a routine's block: 4 MiB of the widest dtype. */
export const blockCells = 2 ** 19;

/** The node must be float64 or int64. */
export function scan(reducer: "sum" | "prod", node: Node, axis: number): Node {
  if (!hasCells(node)) return node;
  return {
    kind: "scan",
    shape: node.shape,
    dtype: node.dtype,
    inputs: [node],
    reducer: `${reducer}:${node.dtype}`,
    axis,
  };
}

/** Keys in order along the last axis, or else `values` in the order of the keys. */
export function sorted(keys: Node, values?: Node): Node {
  if (!hasCells(keys)) return values ?? keys;
  if (!values) return { kind: "sort", shape: keys.shape, dtype: keys.dtype, inputs: [keys], first: 0 };
  const wide = castBits(values, isFloat(values.dtype) ? "float64" : "int64");
  return castBits(
    { kind: "sort", shape: keys.shape, dtype: wide.dtype, inputs: [keys, wide], first: 0 },
    values.dtype,
  );
}

/** The positions along the last axis that put the keys in order. */
export const orderOf = (keys: Node): Node => sorted(keys, positions(keys.shape, [keys.shape.length - 1]));

/** A longer table than this is not held by each task. */
const longestTable = 4 * blockCells;

/** Where each key would go in a sorted table of one axis. */
export function search(table: Node, keys: Node, side: "left" | "right"): Node {
  if (!hasCells(table) || !hasCells(keys)) return blank("int64", keys.shape);
  const [length, count] = [product(table.shape), product(keys.shape)];
  if (length <= longestTable)
    return { kind: "search", shape: keys.shape, dtype: "int64", inputs: [keys, table], side };
  // Sorted together, each key follows just those entries that it should. They are counted, and the counts sorted back.
  const order = orderOf(join(side === "left" ? [raveled(keys), table] : [table, raveled(keys)], 0));
  const isEntry = side === "left" ? not(isBelow(order, count)) : isBelow(order, length);
  const places = sorted(reinterpret(order, "uint64"), scan("sum", castBits(isEntry, "int64"), 0));
  return reshaped(along(places, 0, side === "left" ? 0 : length, count), keys.shape);
}

/** As `GatherNode` describes, but each of `lookups` need only broadcast to `shape`. Their positions must be in bounds. */
export function gather(
  source: Node,
  shape: Shape,
  follows: readonly number[],
  lookups: readonly Node[],
  isOrdered = false,
): Node {
  if (!hasCells({ shape })) return blank(source.dtype, shape);
  const common = shape.map((length, axis) =>
    lookups.some((lookup) => (lookup.shape.at(axis - shape.length) ?? 1) !== 1) ? length : 1,
  );
  const inputs = [source, ...lookups.map((lookup) => broadcast(lookup, common))];
  return { kind: "gather", shape, dtype: source.dtype, inputs, follows, isOrdered };
}

/** `source` with one axis replaced by the axes of `places`, which holds positions along it. */
export function taken(source: Node, axis: number, places: Node): Node {
  const [rank, added] = [source.shape.length, places.shape.length];
  return gather(
    source,
    source.shape.toSpliced(axis, 1, ...places.shape),
    range(rank).map((own) => (own < axis ? own : own === axis ? noAxis : own + added - 1)),
    [pickAxes(places, [...range(added), ...range(rank - axis - 1).map(() => noAxis)])],
  );
}

/** The same where `places` has the result's shape, and so its own positions for each lane. */
export function takenAlong(source: Node, axis: number, places: Node): Node {
  return gather(
    source,
    source.shape.with(axis, at(places.shape, axis)),
    range(source.shape.length).with(axis, noAxis),
    [places],
  );
}

/** The positions on each axis of a shape that row-major positions stand for. */
export function unravel(flat: Node, shape: Shape): Node[] {
  return denseStrides(shape).map((stride, axis) => {
    const steps = stride > 1 ? wholeOver(flat, stride) : flat;
    return axis === 0 ? steps : modulo(steps, at(shape, axis));
  });
}

/** The row-major positions that positions on each axis of a shape stand for. */
export function ravelPositions(places: readonly Node[], shape: Shape): Node {
  return places.reduce((flat, place, axis) => plus(times(flat, at(shape, axis)), place));
}

/** A fold for each of `groups` labels, from 0. The labels have length 1 on the axes that are not folded. */
export function foldGroups(
  reducer: string,
  node: Node,
  axes: readonly number[],
  labels: Node,
  groups: number,
): Node {
  const plain = fold(reducer, node, axes);
  return {
    ...plain,
    kind: "grouped",
    shape: [groups, ...plain.shape],
    inputs: [...plain.inputs, broadcast(labels, node.shape), labels],
  };
}

/** The segments into which a mask is divided, for counting and then for selecting. */
export const segmentsOf = (shape: Shape): Cuts => rowMajorCuts(shape, blockCells);

/** How many cells of each segment are true, in row-major order. The mask must have cells. */
export function segmentCounts(mask: Node): Node {
  const ones = castBits(mask, "int64");
  const extent = rowMajorExtent(mask.shape, blockCells);
  const counts = mask.shape.map((length, own) => Math.ceil(length / at(extent, own)));
  // The segments could not be cut later, and planning their counts would take minutes first.
  if (counts.some((count) => count > mostParts)) throw tooManyBlocks(mostParts);
  const axis = counts.findLastIndex((count) => count > 1);
  const axes = range(counts.length).slice(Math.max(0, axis));
  if (axis < 0) return fold("sum", ones, axes);
  const labels = wholeOver(
    positions(
      mask.shape.map((length, own) => (own < axis ? 1 : length)),
      [axis],
    ),
    at(extent, axis),
  );
  return moved(foldGroups("sum", ones, axes, labels, at(counts, axis)), 0, axis);
}

/** `counts` are those of `segmentCounts`. */
export function select(values: Node, mask: Node, counts: readonly number[]): Node {
  let total = 0;
  const offsets = [0, ...counts.map((count) => (total += count))];
  if (total === 0) return blank(values.dtype, [0]);
  return { kind: "select", shape: [total], dtype: values.dtype, inputs: [values, mask], offsets };
}

/** The inputs are float32, float64 or int64, with their axes as `ProductNode` describes. */
export function multiplied(left: Node, right: Node, batchRank: number, depthRank: number): Node {
  const shape = [
    ...left.shape.slice(0, left.shape.length - depthRank),
    ...right.shape.slice(batchRank + depthRank),
  ];
  if (!hasCells(left) || !hasCells(right)) return blank(left.dtype, shape);
  return { kind: "product", shape, dtype: left.dtype, inputs: [left, right], batchRank, depthRank };
}
