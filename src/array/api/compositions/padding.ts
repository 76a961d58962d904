// Pads a node with margins, for `pad` and for the halos of `mapOverlap`.
import { isInteger } from "../../../core/dtypes.js";
import { invalid } from "../../../core/errors.js";
import { at, sum } from "../../../core/lists.js";
import { checkShape } from "../../../core/ndarrays.js";
import { checkNumber, checkReach } from "../../../core/options.js";
import type { Scalar } from "../../../core/scalars.js";
import { castBits } from "../../expr/casts.js";
import { constant, positions } from "../../expr/constants.js";
import type { Node, PlacedNode } from "../../expr/nodes.js";
import { ops } from "../../expr/ops.js";
import { broadcast, flipAxis, sliceAxis } from "../../expr/views.js";
import { nodeOf } from "../../lazy-array.js";
import { assembleParts, concatNodes } from "../../routines/concatenate.js";
import { repeatNode } from "../../routines/reshape.js";
import { shapeError } from "../support/axes.js";
import { refuseTimes } from "../support/casting.js";
import { chunked } from "../support/results.js";
import { medianStatistic, orderStatistic } from "./quantiles.js";
import { overAxes } from "./reducing.js";
import { reduceNode } from "./reductions.js";

export const padModes = [
  "constant",
  "edge",
  "reflect",
  "symmetric",
  "wrap",
  "linear_ramp",
  "maximum",
  "minimum",
  "mean",
  "median",
  "empty",
] as const;

export type PadMode = (typeof padModes)[number];

/** What goes at one end of one axis. */
export interface Margin {
  readonly mode: PadMode;
  readonly width: number;
  /** The constant, the end of the ramp or the statistic's length. */
  readonly value?: unknown;
}

/** The last `width` cells of a period that is repeated as often as that takes. */
function endOfCycle(period: Node, axis: number, width: number): Node {
  const cycle = repeatNode(period, axis, Math.ceil(width / at(period.shape, axis)), true);
  return sliceAxis(cycle, axis, at(cycle.shape, axis) - width, width);
}

/** The value that a statistical mode pads each lane with. */
function statistic(mode: PadMode, node: Node, axis: number): Node {
  if (mode === "maximum" || mode === "minimum")
    return reduceNode(mode === "maximum" ? "max" : "min", overAxes("pad", [axis]), node);
  const middle =
    mode === "mean"
      ? reduceNode(mode, overAxes("pad", [axis]), node)
      : nodeOf(orderStatistic("median", chunked(node), medianStatistic, { axis, keepdims: true }));
  return castBits(isInteger(node.dtype) ? ops.round(middle) : middle, node.dtype);
}

/** The cells that go before a node. Those that go after it are the same, seen from the other end. */
function marginBefore(operation: string, node: Node, axis: number, { mode, width, value }: Margin): Node {
  const length = at(node.shape, axis);
  const shape = node.shape.with(axis, width);
  if (width === 0 || mode === "constant" || mode === "empty")
    return constant(operation, (value ?? 0) as Scalar, node.dtype, shape);
  if (length === 0)
    throw shapeError(operation, `axis ${axis} is empty, so it has no cells to pad with`, node.shape);
  const edge = broadcast(sliceAxis(node, axis, 0, 1), shape);
  if (mode === "edge") return edge;
  if (mode === "wrap") return endOfCycle(node, axis, width);
  if (mode === "reflect" || mode === "symmetric") {
    const skipped = mode === "reflect" && length > 1 ? 1 : 0;
    const mirror = flipAxis(sliceAxis(node, axis, skipped, length - skipped), axis);
    const period =
      width <= length - skipped
        ? mirror
        : concatNodes([sliceAxis(node, axis, 0, length - skipped), mirror], axis);
    return endOfCycle(period, axis, width);
  }
  if (mode === "linear_ramp") {
    refuseTimes(operation, node);
    const end = checkNumber(operation, "each of endValues", value ?? 0);
    const ramp = ops.add(
      ops.multiply(
        castBits(positions(shape, [axis]), "float64"),
        ops.divide(ops.subtract(castBits(edge, "float64"), end), width),
      ),
      end,
    );
    return castBits(isInteger(node.dtype) ? ops.floor(ramp) : ramp, node.dtype);
  }
  const used = Math.min(length, checkReach(operation, "each of statLength", value ?? length));
  if (used < 1) throw invalid(operation, "each of statLength", "a whole number from 1 up", value);
  return broadcast(statistic(mode, sliceAxis(node, axis, 0, used), axis), shape);
}

/**
 * Padding each part by itself keeps every part a view of the source, but triples their number with each axis. Past
 * this many, which four axes make, they are assembled into one first.
 */
const mostPaddedApart = 81;

/** A node with margins round it. `margins` has, for each axis, the one before and the one after. */
export function padNode(operation: string, node: Node, margins: readonly (readonly Margin[])[]): Node {
  const padded = checkShape(
    operation,
    margins.map((sides, axis) => at(node.shape, axis) + sum(sides.map(({ width }) => width))),
  );
  let parts: PlacedNode[] = [{ node, start: node.shape.map(() => 0) }];
  const shape = [...node.shape];
  for (const [axis, sides] of margins.entries()) {
    const before = at(sides, 0);
    const after = at(sides, 1);
    if (parts.length > mostPaddedApart)
      parts = [{ node: assembleParts(node.dtype, [...shape], parts), start: shape.map(() => 0) }];
    parts = parts.flatMap(({ node: part, start }) =>
      [
        { node: marginBefore(operation, part, axis, before), start },
        { node: part, start: start.with(axis, before.width) },
        {
          node: flipAxis(marginBefore(operation, flipAxis(part, axis), axis, after), axis),
          start: start.with(axis, before.width + at(shape, axis)),
        },
      ].filter((piece) => piece.node === part || piece.node.shape[axis] !== 0),
    );
    shape[axis] = before.width + at(shape, axis) + after.width;
  }
  return assembleParts(node.dtype, padded, parts);
}
