// Counting values into bins.
import { variadic } from "../../core/calls.js";
import { type DType, isTime } from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { at, range, sameItems } from "../../core/lists.js";
import { checkFlag, checkInteger, checkOptions, isAbsent } from "../../core/options.js";
import { isScalar } from "../../core/scalars.js";
import { formatShape } from "../../core/sizes.js";
import { unlessSameShapes } from "../deferred/length-conflicts.js";
import { afterComputing, arrayFunction } from "../deferred/lifting.js";
import { castBits, reinterpret } from "../expr/casts.js";
import { constant, constantLike, positions } from "../expr/constants.js";
import { hasCells, type Node, unknownLength } from "../expr/nodes.js";
import { guard, ops } from "../expr/ops.js";
import { broadcast, flipAxis, pickAxes, sliceAxis } from "../expr/views.js";
import { LazyArray, nodeOf } from "../lazy-array.js";
import type { DTypeFor, MeanOf, Operand } from "../result-types.js";
import { chunked, derived, readArguments } from "./arguments.js";
import { cellsAtHand, toLazyArray, toNode } from "./asarray.js";
import { checkRank, shapeError } from "./axes.js";
import { fractional, refuseTimes } from "./casting.js";
import {
  type Comparand,
  holds,
  placesIn,
  readValues,
  rearranged,
  toComparands,
  type Values,
} from "./comparands.js";
import { diff } from "./differences.js";
import { overGroups } from "./grouping.js";
import { toIntegers } from "./indices.js";
import { isMissing, tyingKeys } from "./order-keys.js";
import { reduceAll, reduceNode } from "./reducing.js";

/** For each bin, the number of cells that fall in it, or the sum of their weights. */
function tally(operation: string, bins: Node, count: number, weights: Node | undefined): Node {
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
  const keys = tyingKeys(edges);
  const pairs = Math.max(0, at(edges.shape, 0) - 1);
  return ops.not(reduceAll("any", ops.less(sliceAxis(keys, 0, 1, pairs), sliceAxis(keys, 0, 0, pairs))));
}

/** The same for edges that have offsets, whose cells tell large ones apart, as their floats do the others. */
function risesExactly({ cells, offsets }: Comparand, rounded: Node): Node {
  return offsets ? ops.and(rises(cells), rises(rounded)) : rises(cells);
}

interface Binned {
  readonly bins: Node;
  readonly edges: Node;
}

function binByEdges(values: Values, given: Values): Binned {
  const edges = nodeOf(given.array);
  checkRank("histogram", "the array of edges", edges, 1, 1);
  if (!hasCells(edges)) throw invalid("histogram", "bins", "at least one edge", []);
  const [cells, table] = toComparands("histogram", values, given);
  const last = rearranged(table, (node) =>
    broadcast(pickAxes(sliceAxis(node, 0, at(edges.shape, 0) - 1, 1), []), values.array.shape),
  );
  // The last bin includes its upper edge, unless that is NaT, whose bits equal themselves.
  const equalsLast = holds("equal", cells, last);
  const isOnLastEdge = isTime(last.cells.dtype)
    ? ops.and(equalsLast, ops.not(isMissing(last.cells)))
    : equalsLast;
  const bins = ops.subtract(placesIn(table, cells, "right"), 1);
  return {
    bins: ops.where(isOnLastEdge, constantLike(bins, at(edges.shape, 0) - 2), bins),
    edges: guard(
      edges,
      broadcast(risesExactly(table, edges), edges.shape),
      "the edges of the bins must rise",
    ),
  };
}

function checkRange(given: unknown): [low: number, high: number] {
  const [low = NaN, high = NaN, extra] = cellsAtHand("histogram", given)?.numbers ?? [];
  if (low <= high && Number.isFinite(high - low) && extra === undefined) return [low, high];
  throw invalid("histogram", "range", "two finite numbers, the lower first", given);
}

/** The ends of the bins, as nodes with no axes, in the dtype that NumPy works the edges out in. */
function rangeOf(values: Node, given: unknown): [low: Node, high: Node] {
  let ends: [Node, Node];
  if (isAbsent(given) && hasCells(values)) {
    const end = (name: string): Node => {
      const node = reduceAll(name, values);
      return guard(
        node,
        ops.isfinite(node),
        "histogram needs the option range, since the values are not all finite",
      );
    };
    ends = [end("min"), end("max")];
  } else {
    const [low, high] = checkRange(given ?? [0, 1]);
    ends = [constant("histogram", low, "float64", []), constant("histogram", high, "float64", [])];
  }
  const margin = ops.multiply(castBits(ops.equal(...ends), ends[0].dtype), 0.5);
  return [ops.subtract(ends[0], margin), ops.add(ends[1], margin)];
}

/** Adding this to a float of up to 2^51 rounds it, and leaves the integer in its lowest bits. */
const rounder = 2 ** 52 + 2 ** 51;
const rounderBits = 0x4338n << 48n;

/** Finds the nearest edge by arithmetic, and then the side of it, so the bins agree with the edges exactly. */
function binEvenly(values: Node, count: number, [low, high]: readonly [Node, Node]): Binned {
  const step = ops.divide(ops.subtract(high, low), count);
  const edgeAt = (place: Node): Node => {
    const distance = ops.multiply(castBits(place, step.dtype), broadcast(step, place.shape));
    return castBits(ops.add(distance, broadcast(low, place.shape)), values.dtype);
  };
  const everywhere = (node: Node, dtype: DType = "float64"): Node =>
    broadcast(castBits(node, dtype), values.shape);
  const scale = ops.divide(constantLike(step, 1, "float64"), castBits(step, "float64"));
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
    bins: ops.where(isInside, bins, constantLike(bins, -1)),
    edges: guard(edges, broadcast(isResolved, edges.shape), problem),
  };
}

export interface HistogramOptions<Weights = Operand | undefined, Density = boolean | undefined> {
  /** A number of equal bins, by default 10, or their edges. The last bin includes its upper edge. */
  readonly bins?: Operand | undefined;
  /** The ends of equal bins. Default: the lowest and highest value, which takes another pass. */
  readonly range?: readonly [number, number] | undefined;
  readonly weights?: Weights;
  readonly density?: Density;
}

type Counts<Weights, Density> = LazyArray<
  Density extends true ? "float64" : Weights extends Operand ? DTypeFor<Weights> : "int64"
>;

function countInBins<
  D extends DType,
  const Weights extends Operand | undefined = undefined,
  const Density extends boolean | undefined = undefined,
>(
  x: LazyArray<D>,
  options?: HistogramOptions<Weights, Density> & { readonly bins?: number | undefined },
): [counts: Counts<Weights, Density>, edges: LazyArray<MeanOf<D>>];
function countInBins<
  const Weights extends Operand | undefined = undefined,
  const Density extends boolean | undefined = undefined,
>(
  x: LazyArray,
  ...rest:
    | [options: HistogramOptions<Weights, Density>]
    | [bins: Operand, options?: HistogramOptions<Weights, Density>]
): [counts: Counts<Weights, Density>, edges: LazyArray];
function countInBins(x: unknown, ...rest: unknown[]): LazyArray[] {
  const operation = "histogram";
  const {
    bins: given = 10,
    range: ends,
    weights,
    density,
  } = readArguments(operation, rest, ["bins", "range"], ["weights", "density"]);
  const own = readValues(operation, x);
  const values = nodeOf(own.array);
  if (isScalar(given)) refuseTimes(operation, values);
  // As in NumPy, a range has no effect beside edges.
  else if (!isAbsent(ends)) checkRange(ends);
  const floats = castBits(values, fractional(values.dtype));
  const { bins, edges } = isScalar(given)
    ? binEvenly(floats, checkInteger(operation, "bins", given, 1), rangeOf(floats, ends))
    : binByEdges(own, readValues(operation, given));
  const totals = tally(
    operation,
    bins,
    at(edges.shape, 0) - 1,
    isAbsent(weights) ? undefined : toNode(operation, weights),
  );
  // The counts mean nothing unless the edges pass their checks.
  const first = sliceAxis(edges, 0, 0, 1);
  const counts = chunked<DType>(
    guard(
      totals,
      broadcast(ops.not(isMissing(first)), totals.shape),
      "the edges of the bins must be numbers",
    ),
  );
  if (!checkFlag(operation, "density", density, false)) return [counts, chunked(edges)];
  return [counts.div(diff(chunked<DType>(edges)).astype("float64")).div(counts.sum()), chunked(edges)];
}

/**
 * The counts of all the cells in some bins, and the bins' edges.
 * @differs `bins` cannot name an estimator.
 */
export const histogram = arrayFunction("histogram", countInBins, { ...variadic, thirdMayBeList: true });

function countLabels(labels: LazyArray, weights: LazyArray | undefined, length: number): LazyArray<never> {
  const bins = nodeOf(labels);
  return chunked(
    tally(
      "bincount",
      bins,
      checkInteger("bincount", "the length", length),
      weights && castBits(nodeOf(weights), "float64"),
    ),
  );
}

const countOnceMeasured = afterComputing(
  "bincount (measured)",
  (highest, labels: LazyArray, weights: LazyArray | undefined, least: number) =>
    countLabels(labels, weights, Math.max(least, Number(highest[0]) + 1)),
);

/** How often each whole number from 0 comes, or the sum of its weights. The length depends on the data. */
export const bincount = arrayFunction(
  "bincount",
  <Weights extends Operand | undefined = undefined>(
    x: LazyArray,
    options?: { readonly weights?: Weights; readonly minlength?: number | undefined },
  ): LazyArray<Weights extends Operand ? "float64" : "int64"> => {
    const given = checkOptions("bincount", options, ["weights", "minlength"]);
    const own =
      x instanceof LazyArray && x.dtype === "bool"
        ? toNode("bincount", x, "int64")
        : toIntegers("bincount", "the values", x);
    checkRank("bincount", "the array", own, 1, 1);
    const labels = chunked(guard(own, ops.not(ops.less(own, 0)), "bincount met a negative value"));
    const weights = isAbsent(given.weights) ? undefined : toLazyArray("bincount", given.weights);
    const least = checkInteger("bincount", "minlength", given.minlength ?? 0, 0);
    const shortest = countLabels(labels, weights, least);
    if (labels.size === 0) return shortest;
    return countOnceMeasured(
      { shape: [unknownLength], dtype: shortest.dtype },
      chunked(reduceAll("max", nodeOf(labels))),
      labels,
      weights,
      least,
    ) as LazyArray<never>;
  },
);

/** The number of each value's bin, between edges that rise or fall. With `right`, a bin includes its upper edge. */
export const digitize = arrayFunction(
  "digitize",
  (x: Operand, bins: Operand, options?: { readonly right?: boolean | undefined }): LazyArray<"int64"> => {
    const side = checkFlag("digitize", "right", checkOptions("digitize", options, ["right"]).right, false)
      ? "left"
      : "right";
    const own = readValues("digitize", x);
    const given = readValues("digitize", bins);
    const edges = nodeOf(given.array);
    checkRank("digitize", "the array of edges", edges, 1, 1);
    const [cells, entries] = toComparands("digitize", own, given);
    const reversed = (node: Node): Node => flipAxis(node, 0);
    const isRising = risesExactly(entries, edges);
    const isOrdered = ops.or(isRising, risesExactly(rearranged(entries, reversed), reversed(edges)));
    const table = rearranged(entries, (node) =>
      guard(
        ops.where(broadcast(isRising, edges.shape), node, reversed(node)),
        broadcast(isOrdered, edges.shape),
        "the edges of the bins must rise or fall",
      ),
    );
    const places = placesIn(table, cells, side);
    return derived(
      ops.where(
        broadcast(isRising, places.shape),
        places,
        ops.subtract(constantLike(places, at(edges.shape, 0)), places),
      ),
      own.array,
    );
  },
);
