import { variadic } from "../../core/calls.js";
import { type DType, isInteger } from "../../core/dtypes.js";
import { invalid, show, TilewiseError } from "../../core/errors.js";
import { evenAxis, joinAxes, longestPart, wholeAxis } from "../../core/grid.js";
import { at, isList, range, sum } from "../../core/lists.js";
import { checkShape } from "../../core/ndarrays.js";
import { checkChoice, checkInteger, checkNumber, checkReach } from "../../core/options.js";
import type { Scalar } from "../../core/scalars.js";
import { arrayFunction } from "../deferred/lifting.js";
import { castBits } from "../expr/casts.js";
import { constant, positions } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import { broadcast, flipAxis, sliceAxis } from "../expr/views.js";
import { chunkGridOf, type LazyArray, nodeOf } from "../lazy-array.js";
import { assembleParts, concatNodes, type PlacedNode } from "../routines/concatenate.js";
import { repeatNode } from "../routines/reshape.js";
import { chunked, readArguments } from "./arguments.js";
import { toLazyArray } from "./asarray.js";
import { shapeError } from "./axes.js";
import { refuseTimes } from "./casting.js";
import { median } from "./quantiles.js";
import { overAxes, reduceNode } from "./reducing.js";

const modes = [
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
export type PadMode = (typeof modes)[number];

/** One value for all, a pair for before and after, or one of those for each axis. */
type Sides<T> = T | readonly T[] | readonly (readonly T[])[];

export interface PadOptions {
  /** Default: `"constant"`. */
  readonly mode?: PadMode | undefined;
  readonly constantValues?: Sides<Scalar> | undefined;
  /** Where a `"linear_ramp"` ends. */
  readonly endValues?: Sides<number> | undefined;
  /** How many cells at an edge a statistic is taken over. Default: all. */
  readonly statLength?: Sides<number> | undefined;
}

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

function statistic(mode: PadMode, node: Node, axis: number): Node {
  if (mode === "maximum" || mode === "minimum")
    return reduceNode(mode.slice(0, 3), overAxes("pad", [axis]), node);
  const middle =
    mode === "mean"
      ? reduceNode(mode, overAxes("pad", [axis]), node)
      : nodeOf(median(chunked(node), { axis, keepdims: true }));
  return castBits(isInteger(node.dtype) ? ops.round(middle) : middle, node.dtype);
}

/** The cells that go before a node. Those that go after it are the same, seen from the other end. */
function marginBefore(operation: string, node: Node, axis: number, { mode, width, value }: Margin): Node {
  const [length, shape] = [at(node.shape, axis), node.shape.with(axis, width)];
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

/** Padding a few parts each by itself keeps every one a view of the source. */
const mostPaddedApart = 81;

/** `margins` are those before and after each axis. */
export function padNode(operation: string, node: Node, margins: readonly (readonly Margin[])[]): Node {
  const padded = checkShape(
    operation,
    margins.map((sides, axis) => at(node.shape, axis) + sum(sides.map(({ width }) => width))),
  );
  let parts: PlacedNode[] = [{ node, start: node.shape.map(() => 0) }];
  const shape = [...node.shape];
  for (const [axis, sides] of margins.entries()) {
    const [before, after] = [at(sides, 0), at(sides, 1)];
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

function checkSides(parameter: string, given: unknown, rank: number): unknown[][] {
  const rows: readonly unknown[] =
    isList(given) && isList(given[0]) ? given : [isList(given) ? given : [given]];
  if ([1, rank].includes(rows.length) && rows.every((row) => isList(row) && [1, 2].includes(row.length)))
    return range(rank)
      .map((axis) => (rows[axis] ?? rows[0]) as unknown[])
      .map((row) => [row[0], row.at(-1)]);
  throw invalid("pad", parameter, `one value, a pair, or a pair for each of ${rank} axes`, given);
}

/**
 * Adds cells before and after each axis.
 * @differs There is no `reflect_type`, and the mode cannot be a function.
 */
export const pad = arrayFunction(
  "pad",
  <D extends DType>(
    x: LazyArray<D>,
    padWidth: Sides<number>,
    ...rest: [options?: PadOptions] | [mode: PadMode, options?: Omit<PadOptions, "mode">]
  ): LazyArray<D> => {
    const array = toLazyArray("pad", x);
    const { mode: named = "constant", ...others } = readArguments(
      "pad",
      rest,
      ["mode"],
      ["constantValues", "endValues", "statLength"],
    );
    const mode = checkChoice("pad", "mode", named, modes);
    const isStatistic = ["maximum", "minimum", "mean", "median"].includes(mode);
    const option =
      mode === "constant"
        ? "constantValues"
        : mode === "linear_ramp"
          ? "endValues"
          : isStatistic
            ? "statLength"
            : undefined;
    const [idle] =
      Object.entries(others).find(([name, value]) => name !== option && value !== undefined) ?? [];
    if (idle)
      throw new TilewiseError("INVALID_ARGUMENT", "pad", `${idle} has no effect with mode ${show(mode)}`);
    const values = checkSides(option ?? "", option && others[option], array.ndim);
    // An array with no axes uses none of the widths.
    if (array.ndim === 0 && !isList(padWidth)) checkInteger("pad", "each width", padWidth, 0);
    const margins = checkSides("the widths", padWidth, array.ndim).map((widths, axis) =>
      widths.map((width, side) => ({
        mode,
        width: checkInteger("pad", "each width", width, 0),
        value: at(values, axis)[side],
      })),
    );
    return chunked(padNode("pad", nodeOf(array), margins), (axis) => {
      const [before, after] = at(margins, axis).map(({ width }) =>
        evenAxis(width, Math.max(1024, longestPart(at(chunkGridOf(array), axis)))),
      );
      return joinAxes([before ?? wholeAxis(0), at(chunkGridOf(array), axis), after ?? wholeAxis(0)]);
    });
  },
  variadic,
);
