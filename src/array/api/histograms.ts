// Counts of the values in bins.
import { variadic } from "../../core/calls.js";
import type { DType } from "../../core/dtypes.js";
import { at } from "../../core/lists.js";
import { checkFlag, checkInteger, checkOptions, isAbsent } from "../../core/options.js";
import { meanDType } from "../../core/promotion.js";
import { isScalar } from "../../core/scalars.js";
import { afterComputing, arrayFunction } from "../deferred/array-function.js";
import { castBits } from "../expr/casts.js";
import { type Node, unknownLength } from "../expr/nodes.js";
import { guard, ops } from "../expr/ops.js";
import { broadcast, flipAxis, sliceAxis } from "../expr/views.js";
import { LazyArray, nodeOf } from "../lazy-array.js";
import type { DTypeFor, MeanOf, Operand } from "../result-types.js";
import {
  binByEdges,
  binEvenly,
  checkBinRange,
  endsOfBins,
  risesExactly,
  tally,
} from "./compositions/binning.js";
import { alignSides, mapSide, placesIn, readExactValues } from "./compositions/exact-values.js";
import { isMissing } from "./compositions/missing.js";
import { applyOperation } from "./compositions/operations.js";
import { reduceAll, reduceArray } from "./compositions/reductions.js";
import { astype } from "./data-types.js";
import { diff } from "./differences.js";
import { readArguments, toIntegers } from "./support/arguments.js";
import { checkRank } from "./support/axes.js";
import { refuseTimes } from "./support/casting.js";
import { asDeclared, chunked, ofDType, withChunksOf } from "./support/results.js";
import { toLazyArray, toNode } from "./support/to-array.js";

interface HistogramOptions<Weights = Operand | undefined, Density = boolean | undefined> {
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
  const own = readExactValues(operation, x);
  const values = nodeOf(own.array);
  if (isScalar(given)) refuseTimes(operation, values);
  // As in NumPy, a range has no effect beside edges.
  else if (!isAbsent(ends)) checkBinRange(ends);
  const floats = castBits(values, meanDType(values.dtype));
  const { bins, edges } = isScalar(given)
    ? binEvenly(floats, checkInteger(operation, "bins", given, 1), endsOfBins(floats, ends))
    : binByEdges(own, readExactValues(operation, given));
  const totals = tally(
    operation,
    bins,
    at(edges.shape, 0) - 1,
    isAbsent(weights) ? undefined : toNode(operation, weights),
  );
  // The counts mean nothing unless the edges pass their checks.
  const first = sliceAxis(edges, 0, 0, 1);
  const counts = chunked(
    guard(
      totals,
      broadcast(ops.not(isMissing(first)), totals.shape),
      "the edges of the bins must be numbers",
    ),
  );
  if (!checkFlag(operation, "density", density, false)) return [counts, chunked(edges)];
  const perWidth = applyOperation("divide", counts, astype(diff(chunked(edges)), "float64"));
  return [applyOperation("divide", perWidth, reduceArray("sum", counts)), chunked(edges)];
}

/**
 * The counts of all the cells in some bins, and the bins' edges.
 * @differs `bins` cannot name an estimator.
 */
export const histogram = arrayFunction("histogram", countInBins, { ...variadic, thirdMayBeList: true });

function countLabels(labels: LazyArray, weights: LazyArray | undefined, length: number): LazyArray {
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
    if (labels.size === 0) return asDeclared(shortest);
    const result = { shape: [unknownLength], dtype: shortest.dtype };
    return asDeclared(
      countOnceMeasured(result, chunked(reduceAll("max", nodeOf(labels))), labels, weights, least),
    );
  },
);

/** The number of each value's bin, between edges that rise or fall. With `right`, a bin includes its upper edge. */
export const digitize = arrayFunction(
  "digitize",
  (x: Operand, bins: Operand, options?: { readonly right?: boolean | undefined }): LazyArray<"int64"> => {
    const { right } = checkOptions("digitize", options, ["right"]);
    const side = checkFlag("digitize", "right", right, false) ? "left" : "right";
    const own = readExactValues("digitize", x);
    const given = readExactValues("digitize", bins);
    const edges = nodeOf(given.array);
    checkRank("digitize", "the array of edges", edges, 1, 1);
    const [cells, entries] = alignSides("digitize", own, given);
    const reversed = (node: Node): Node => flipAxis(node, 0);
    const isRising = risesExactly(entries, edges);
    const isOrdered = ops.or(isRising, risesExactly(mapSide(entries, reversed), reversed(edges)));
    const table = mapSide(entries, (node) =>
      guard(
        ops.where(broadcast(isRising, edges.shape), node, reversed(node)),
        broadcast(isOrdered, edges.shape),
        "the edges of the bins must rise or fall",
      ),
    );
    const places = placesIn(table, cells, side);
    const numbers = ops.where(
      broadcast(isRising, places.shape),
      places,
      ops.subtract(at(edges.shape, 0), places),
    );
    return ofDType("int64", withChunksOf(numbers, own.array));
  },
);
