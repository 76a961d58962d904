// Differences between neighbouring cells. The cells may be times, so the arithmetic goes through `applyOperation`.
import { variadic } from "../../core/calls.js";
import { type DatetimeDType, type DType, isTime, type TimedeltaDType } from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { at, range, sameItems } from "../../core/lists.js";
import { isRecord } from "../../core/ndarrays.js";
import { checkOptions, checkReach, isAbsent } from "../../core/options.js";
import { meanDType } from "../../core/promotion.js";
import { isScalar } from "../../core/scalars.js";
import { formatShape } from "../../core/sizes.js";
import { arrayFunction } from "../deferred/array-function.js";
import { unlessSameShapes } from "../deferred/length-conflicts.js";
import { castBits } from "../expr/casts.js";
import { noAxis } from "../expr/transform.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { MeanOf, Operand, Result } from "../result-types.js";
import { concatNodes } from "../routines/concatenate.js";
import { joinArrays } from "./compositions/concatenation.js";
import { applyOperation } from "./compositions/operations.js";
import { astype } from "./data-types.js";
import { broadcastTo } from "./manipulation.js";
import { slice } from "./subscripts/slice.js";
import type { Axes, AxisOptions } from "./support/arguments.js";
import { checkAxes, checkAxis, shapeError } from "./support/axes.js";
import { Operands } from "./support/operands.js";
import { asDeclared, chunked, withAxes, withChunksOf } from "./support/results.js";
import { toLazyArray, toNode } from "./support/to-array.js";

const add = (x: LazyArray, y: LazyArray): LazyArray => applyOperation("add", x, y);
const subtract = (x: LazyArray, y: LazyArray): LazyArray => applyOperation("subtract", x, y);
const multiply = (x: LazyArray, y: LazyArray | number): LazyArray => applyOperation("multiply", x, y);
const divide = (x: LazyArray, y: LazyArray): LazyArray => applyOperation("divide", x, y);

/** The cells from `start` to `stop` along an axis, either of which may count from the end. */
function between(array: LazyArray, axis: number, start: number, stop?: number): LazyArray {
  return slice(array, [...range(axis).map(() => ":"), { start, stop }]);
}

interface DiffOptions extends AxisOptions {
  /** How many times to take differences. Default: 1. */
  readonly n?: number | undefined;
  readonly prepend?: Operand | undefined;
  readonly append?: Operand | undefined;
}

/** The most times that `diff` takes differences. Past this, the binomial factors of floats overflow. */
const mostDifferences = 1024;

/**
 * The difference between each cell and the one before it along an axis, by default the last.
 * @differs A scalar to prepend or append takes the array's dtype if it fits.
 */
export const diff = arrayFunction(
  "diff",
  <D extends DType>(x: LazyArray<D>, options?: DiffOptions): LazyArray<Result<"difference", D, D>> => {
    const given = checkOptions("diff", options, ["axis", "n", "prepend", "append"]);
    let array: LazyArray = toLazyArray("diff", x);
    const axis = checkAxis("diff", given.axis ?? -1, array.ndim);
    const count = checkReach("diff", "n", given.n ?? 1);
    if (count < 0) throw invalid("diff", "n", "a whole number from 0 up", given.n);
    const end = (value: unknown): LazyArray[] => {
      if (isAbsent(value)) return [];
      const cells = toLazyArray(
        "diff",
        value,
        isScalar(value) ? new Operands("diff", [array, value]).commonDType() : undefined,
      );
      return [cells.ndim === 0 ? broadcastTo(cells, array.shape.with(axis, 1)) : cells];
    };
    if (count > 0) array = joinArrays("diff", [...end(given.prepend), array, ...end(given.append)], axis);
    const leavesNone = count >= at(array.shape, axis);
    if (leavesNone) array = between(array, axis, 0, 0);
    else if (count > mostDifferences) throw invalid("diff", "n", `at most ${mostDifferences}`, count);
    // If no cells are left, one difference is enough to give the dtype.
    for (let done = 0; done < (leavesNone ? Math.min(count, 1) : count); done++) {
      const later = between(array, axis, 1);
      const earlier = between(array, axis, 0, -1);
      array = applyOperation(array.dtype === "bool" ? "notEqual" : "subtract", later, earlier);
    }
    return asDeclared(array);
  },
);

/** The slope of the parabola through three points, at one of them. `before` and `after` are the gaps between them. */
function slopeAt(
  point: number,
  values: readonly LazyArray[],
  before: LazyArray,
  after: LazyArray,
): LazyArray {
  const first = divide(subtract(at(values, 1), at(values, 0)), before);
  const second = divide(subtract(at(values, 2), at(values, 1)), after);
  const reach = at([applyOperation("negative", before), before, add(before, multiply(after, 2))], point);
  return add(first, multiply(subtract(second, first), divide(reach, add(before, after))));
}

/** The gradient along one axis. `given` is the spacing, or the coordinates. */
function gradientAlong(array: LazyArray, axis: number, given: LazyArray, edgeOrder: number): LazyArray {
  const length = at(array.shape, axis);
  if (length <= edgeOrder)
    throw shapeError(
      "gradient",
      `axis ${axis} needs at least ${edgeOrder + 1} cells, and has ${length}`,
      array.shape,
    );
  if (given.ndim > 0 && !sameItems(given.shape, [length]))
    throw unlessSameShapes(
      [given.shape, [length]],
      shapeError(
        "gradient",
        `the coordinates of axis ${axis} must have shape [${length}], not ${formatShape(given.shape)}`,
        given.shape,
      ),
    );
  const gaps = withAxes(
    given.ndim > 0 ? diff(given) : broadcastTo(given, [length - 1]),
    range(array.ndim).map((own) => (own === axis ? 0 : noAxis)),
  );
  const cells = (of: LazyArray, start: number, count = 1): LazyArray =>
    between(of, axis, start, start + count);
  const curved = (point: number, start: number, count = 1): LazyArray =>
    slopeAt(
      point,
      range(3).map((step) => cells(array, start + step, count)),
      cells(gaps, start, count),
      cells(gaps, start + 1, count),
    );
  const straight = (start: number): LazyArray =>
    divide(subtract(cells(array, start + 1), cells(array, start)), cells(gaps, start));
  const inner =
    given.ndim > 0
      ? curved(1, 0, length - 2)
      : divide(subtract(cells(array, 2, length - 2), cells(array, 0, length - 2)), multiply(given, 2));
  const parts =
    edgeOrder === 1
      ? [straight(0), inner, straight(length - 2)]
      : [curved(0, 0), inner, curved(2, length - 3)];
  // The spacings are float64, and must not widen the result. That of datetimes is a timedelta.
  const nodes = parts.map((part) => castBits(nodeOf(part), isTime(array.dtype) ? part.dtype : array.dtype));
  return withChunksOf(concatNodes(nodes, axis), array);
}

interface GradientOptions<Axis = Axes> extends AxisOptions<Axis> {
  /** The accuracy at the edges: 1, the default, or 2. */
  readonly edgeOrder?: 1 | 2 | undefined;
}

type Slope<D extends DType> = LazyArray<D extends DatetimeDType ? TimedeltaDType : MeanOf<D>>;

function slopes<D extends DType>(
  x: LazyArray<D>,
  ...rest: [...spacings: Operand[], options: GradientOptions<number> & { readonly axis: number }]
): Slope<D>;
function slopes<D extends DType>(
  x: LazyArray<D>,
  ...rest: Operand[] | [...spacings: Operand[], options: GradientOptions]
): Slope<D> & Slope<D>[];
function slopes(x: unknown, ...rest: unknown[]): LazyArray | LazyArray[] {
  const hasOptions = isRecord(rest.at(-1));
  const { axis, edgeOrder = 1 } = checkOptions(
    "gradient",
    hasOptions ? (rest.pop() as GradientOptions) : undefined,
    ["axis", "edgeOrder"],
  );
  const array = toLazyArray("gradient", x);
  const axes = checkAxes("gradient", axis, array.ndim);
  if (![1, 2].includes(edgeOrder)) throw invalid("gradient", "edgeOrder", "1 or 2", edgeOrder);
  if (rest.length > 1 && rest.length !== axes.length)
    throw invalid("gradient", "the spacings", `one, or one for each of ${axes.length} axes`, rest);
  const values = astype(array, meanDType(array.dtype));
  const spacings = (rest.length === 0 ? [1] : rest).map((spacing) =>
    chunked(toNode("gradient", spacing ?? rest[0] ?? 1, "float64")),
  );
  const all = axes.map((own, place) =>
    gradientAlong(values, own, spacings[place] ?? at(spacings, 0), edgeOrder),
  );
  return all.length === 1 ? at(all, 0) : all;
}

/** Central differences: an array for one axis, and a list of them for several. A spacing is a number or coordinates. */
export const gradient = arrayFunction("gradient", slopes, { ...variadic, thirdMayBeList: true });
