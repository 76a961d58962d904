// Finds the bin that each value falls in, and counts the values in each bin.
import { type DType, isTime } from "../../../core/dtypes.js";
import { invalid } from "../../../core/errors.js";
import { at, range, sameItems } from "../../../core/lists.js";
import { isAbsent } from "../../../core/options.js";
import { formatShape } from "../../../core/sizes.js";
import { unlessSameShapes } from "../../deferred/length-conflicts.js";
import { castBits, reinterpret } from "../../expr/casts.js";
import { constant, constantLike, positions } from "../../expr/constants.js";
import { hasCells, type Node } from "../../expr/nodes.js";
import { guard, ops } from "../../expr/ops.js";
import { broadcast, pickAxes, sliceAxis } from "../../expr/views.js";
import { nodeOf } from "../../lazy-array.js";
import { checkRank, shapeError } from "../support/axes.js";
import { cellsInMemory } from "../support/to-array.js";
import {
  alignSides,
  type ComparisonSide,
  type ExactValues,
  holds,
  mapSide,
  placesIn,
} from "./exact-values.js";
import { isMissing } from "./missing.js";
import { equalityKeys } from "./order-keys.js";
import { overGroups } from "./reducing.js";
import { reduceAll, reduceNode } from "./reductions.js";

/** For each bin, the number of cells that fall in it, or the sum of their weights. */
export function tally(operation: string, bins: Node, count: number, weights: Node | undefined): Node {
  if (weights && !sameItems(weights.shape, bins.shape))
    throw unlessSameShapes(
      [weights.shape, bins.shape],
      shapeError(
        operation,
        `the weights have shape ${formatShape(weights.shape)}, but the array has ${formatShape(bins.shape)}`,
        weights.shape,
      ),
    );
  const terms = weights ?? constantLike(bins, 1);
  const totals = reduceNode("sum", overGroups(bins, range(bins.shape.length), count), terms, {
    dtype: terms.dtype,
  });
  return pickAxes(totals, [0]);
}

/** Whether each edge is at least the one before it, as a node with no axes. */
function rises(edges: Node): Node {
  const keys = equalityKeys(edges);
  const pairs = Math.max(0, at(edges.shape, 0) - 1);
  return ops.not(reduceAll("any", ops.less(sliceAxis(keys, 0, 1, pairs), sliceAxis(keys, 0, 0, pairs))));
}

/**
 * `rises` for edges that may have offsets. Their integer cells tell large edges apart, and `rounded`, their floats,
 * the others.
 */
export function risesExactly({ cells, offsets }: ComparisonSide, rounded: Node): Node {
  return offsets ? ops.and(rises(cells), rises(rounded)) : rises(cells);
}

/** Each value's bin, which is out of range for a value in no bin, and the bins' edges. */
interface Binned {
  readonly bins: Node;
  readonly edges: Node;
}

/** Bins values between the edges that the user gave. */
export function binByEdges(values: ExactValues, given: ExactValues): Binned {
  const edges = nodeOf(given.array);
  checkRank("histogram", "the array of edges", edges, 1, 1);
  if (!hasCells(edges)) throw invalid("histogram", "bins", "at least one edge", []);
  const [cells, table] = alignSides("histogram", values, given);
  const last = mapSide(table, (node) =>
    broadcast(pickAxes(sliceAxis(node, 0, at(edges.shape, 0) - 1, 1), []), values.array.shape),
  );
  // The last bin includes its upper edge, unless that is NaT, whose bits equal themselves.
  const equalsLast = holds("equal", cells, last);
  const isOnLastEdge = isTime(last.cells.dtype)
    ? ops.and(equalsLast, ops.not(isMissing(last.cells)))
    : equalsLast;
  const bins = ops.subtract(placesIn(table, cells, "right"), 1);
  return {
    bins: ops.where(isOnLastEdge, at(edges.shape, 0) - 2, bins),
    edges: guard(
      edges,
      broadcast(risesExactly(table, edges), edges.shape),
      "the edges of the bins must rise",
    ),
  };
}

export function checkBinRange(given: unknown): [low: number, high: number] {
  const [low = NaN, high = NaN, extra] = cellsInMemory("histogram", given)?.numbers ?? [];
  if (low <= high && Number.isFinite(high - low) && extra === undefined) return [low, high];
  throw invalid("histogram", "range", "two finite numbers, the lower first", given);
}

/** The ends of the bins, as nodes with no axes, in the dtype that NumPy works the edges out in. */
export function endsOfBins(values: Node, given: unknown): [low: Node, high: Node] {
  let ends: [Node, Node];
  if (isAbsent(given) && hasCells(values)) {
    const end = (name: "min" | "max"): Node => {
      const node = reduceAll(name, values);
      return guard(
        node,
        ops.isfinite(node),
        "histogram needs the option range, since the values are not all finite",
      );
    };
    ends = [end("min"), end("max")];
  } else {
    const [low, high] = checkBinRange(given ?? [0, 1]);
    ends = [constant("histogram", low, "float64", []), constant("histogram", high, "float64", [])];
  }
  // As in NumPy, a range of no width is widened by a half on each side.
  const margin = ops.multiply(castBits(ops.equal(...ends), ends[0].dtype), 0.5);
  return [ops.subtract(ends[0], margin), ops.add(ends[1], margin)];
}

/** Adding this to a float of up to 2^51 rounds it, and leaves the integer in its lowest bits. */
const rounder = 2 ** 52 + 2 ** 51;

const rounderBits = 0x4338n << 48n;

/**
 * Bins values into equal bins. Arithmetic finds the nearest edge and a comparison the side of it, so bins and edges
 * agree exactly.
 */
export function binEvenly(values: Node, count: number, [low, high]: readonly [Node, Node]): Binned {
  const step = ops.divide(ops.subtract(high, low), count);
  const edgeAt = (place: Node): Node => {
    const distance = ops.multiply(castBits(place, step.dtype), broadcast(step, place.shape));
    return castBits(ops.add(distance, broadcast(low, place.shape)), values.dtype);
  };
  const everywhere = (node: Node, dtype: DType = "float64"): Node =>
    broadcast(castBits(node, dtype), values.shape);
  const scale = ops.divide(1, castBits(step, "float64"));
  const nearest = ops.add(
    ops.multiply(ops.subtract(castBits(values, "float64"), everywhere(low)), everywhere(scale)),
    rounder,
  );
  const place = ops.subtract(reinterpret(nearest, "int64"), rounderBits);
  const bins = ops.minimum(
    ops.subtract(place, castBits(ops.less(values, edgeAt(ops.subtract(nearest, rounder))), "int64")),
    count - 1,
  );
  const isInside = ops.and(
    ops.lessEqual(everywhere(low, values.dtype), values),
    ops.lessEqual(values, everywhere(high, values.dtype)),
  );
  const places = positions([count + 1], [0]);
  const edges = ops.where(
    ops.less(places, count),
    edgeAt(places),
    broadcast(castBits(high, values.dtype), places.shape),
  );
  const isResolved = reduceAll("all", ops.less(sliceAxis(edges, 0, 0, count), sliceAxis(edges, 0, 1, count)));
  const problem = `the range is too narrow for ${count} bins of ${values.dtype}`;
  return {
    bins: ops.where(isInside, bins, -1),
    edges: guard(edges, broadcast(isResolved, edges.shape), problem),
  };
}
