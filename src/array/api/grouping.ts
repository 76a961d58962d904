// Reductions for each group of cells, in one pass.
import { publicFunction, variadic } from "../../core/calls.js";
import { type DType, isFloat } from "../../core/dtypes.js";
import { omit, pick, range, sameItems } from "../../core/lists.js";
import { checkInteger, checkOptions } from "../../core/options.js";
import type { Scalar } from "../../core/scalars.js";
import { formatShape } from "../../core/sizes.js";
import { unlessSameShapes } from "../deferred/length-conflicts.js";
import { afterComputing, arrayFunction } from "../deferred/lifting.js";
import { castBits, reinterpret } from "../expr/casts.js";
import { constantLike } from "../expr/constants.js";
import { hasCells, type Node, unknownLength } from "../expr/nodes.js";
import { guard, ops } from "../expr/ops.js";
import type { ReducerName } from "../expr/reductions.js";
import { noAxis } from "../expr/transform.js";
import { broadcast, pickAxes } from "../expr/views.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { MeanOf, Operand, SumOf } from "../result-types.js";
import { reduceGroups } from "../routines/grouped-reduction.js";
import { type Axes, chunked, derived } from "./arguments.js";
import { cellsAtHand, toAnyLazyArray } from "./asarray.js";
import { checkAxes, shapeError } from "./axes.js";
import { refuseTimes } from "./casting.js";
import { canBeMissing, isMissing } from "./order-keys.js";
import { type Aggregator, optionsOfReduction, reduceAll, reduceNode, withoutNaN } from "./reducing.js";
import type { SpreadOptions } from "./statistics.js";

export interface GroupOptions {
  /** The axes that the labels run along. Default: the first, as many as the labels have. */
  readonly axis?: Axes | undefined;
  /** The number of groups. Default: the highest label plus 1, which for lazy labels leaves the length unknown. */
  readonly groups?: number | undefined;
}

interface FillOptions {
  /** The value of a group with no cells. Default: NaN or NaT, and for other dtypes an error. */
  readonly fill?: Scalar | undefined;
}

type Total<Usual extends DType> = <To extends DType = Usual>(options?: {
  readonly dtype?: To | undefined;
}) => LazyArray<NoInfer<To>>;

/** Each result has an axis of groups in place of the labels' axes. */
export interface GroupBy<D extends DType = DType>
  extends
    Readonly<Record<"sum" | "nansum" | "prod" | "nanprod", Total<SumOf<D>>>>,
    Readonly<Record<"mean" | "nanmean", Total<MeanOf<D>>>>,
    Readonly<
      Record<
        "var" | "nanvar" | "std" | "nanstd",
        (options?: Pick<SpreadOptions, "correction">) => LazyArray<MeanOf<D>>
      >
    >,
    Readonly<Record<"min" | "nanmin" | "max" | "nanmax", (options?: FillOptions) => LazyArray<D>>>,
    Readonly<Record<"argmin" | "argmax", (options?: FillOptions) => LazyArray<"int64">>>,
    Readonly<Record<"any" | "all", () => LazyArray<"bool">>> {
  /** How many cells of each group are not NaN or NaT. */
  readonly count: () => LazyArray<"int64">;
}

const names = [
  "sum",
  "nansum",
  "prod",
  "nanprod",
  "mean",
  "nanmean",
  "var",
  "nanvar",
  "std",
  "nanstd",
  "min",
  "nanmin",
  "max",
  "nanmax",
  "argmin",
  "argmax",
  "any",
  "all",
  "count",
] as const satisfies readonly (keyof GroupBy)[];

/** The labels have length 1 on the other axes. Cells whose label is no group's are left out. */
export function overGroups(labels: Node, axes: readonly number[], groups: number): Aggregator {
  const reduceEach = (reducer: ReducerName, node: Node, identity: Scalar = 0): Node => {
    const reduced = reduceGroups(reducer, node, axes, labels, groups);
    if (!hasCells(node) || groups === 0) return constantLike(reduced, identity);
    // The lowest of no bytes is 255, and a boolean must be 0 or 1.
    return reduced.dtype === "bool" ? castBits(reinterpret(reduced, "uint8"), "bool") : reduced;
  };
  return {
    reduce: reduceEach,
    count: (_node, result, dtype) =>
      broadcast(castBits(reduceEach("sum", constantLike(labels, 1)), dtype), result.shape),
  };
}

/** Labels as int64, with -1 for NaN. */
function checkLabels(given: LazyArray): Node {
  refuseTimes("groupBy", given);
  const labels = withoutNaN(nodeOf(given), -1);
  const whole = castBits(labels, "int64");
  const isExact =
    labels.dtype === "uint64"
      ? ops.not(ops.less(whole, 0))
      : ops.equal(castBits(whole, labels.dtype), labels);
  return isFloat(labels.dtype) || labels.dtype === "uint64"
    ? guard(whole, isExact, "a label is not a whole number that fits int64")
    : whole;
}

function aggregate(
  name: string,
  array: LazyArray,
  given: LazyArray,
  axes: readonly number[],
  groups: number,
  options: Record<string, unknown>,
): LazyArray<never> {
  const own = checkLabels(given);
  const labels = pickAxes(
    guard(own, ops.less(own, groups), `a label is not below ${groups}, the number of groups`),
    range(array.ndim).map((axis) => axes.indexOf(axis)),
  );
  const [node, folding] = [
    nodeOf(array),
    overGroups(
      labels,
      axes.toSorted((first, second) => first - second),
      groups,
    ),
  ];
  let result =
    name === "count"
      ? reduceNode("countNonzero", folding, ops.not(isMissing(node)))
      : reduceNode(name, folding, node, options);
  if (/m(in|ax)$/.test(name)) {
    const isEmpty = ops.less(folding.count(node, result, "int64"), 1);
    const fill = options["fill"] ?? (canBeMissing(result.dtype) ? NaN : undefined);
    result =
      fill === undefined
        ? guard(result, ops.not(isEmpty), `a group has no cells, so ${name} needs the option fill`)
        : ops.where(isEmpty, constantLike(result, fill as Scalar), result);
  }
  const kept = omit(range(array.ndim), axes).toSpliced(Math.min(...axes, array.ndim), 0, noAxis);
  return derived(
    pickAxes(
      result,
      kept.map((axis) => axis + 1),
    ),
    array,
    (axis) => kept[axis],
  );
}

type Request = [
  name: string,
  array: LazyArray,
  labels: LazyArray,
  axes: readonly number[],
  options: Record<string, unknown>,
];

const reduceOnceCounted = afterComputing(
  "groupBy (counted)",
  (highest, ...[name, array, labels, axes, options]: Request) =>
    aggregate(
      name,
      array,
      labels,
      axes,
      checkInteger("groupBy", "the number of groups", Math.max(0, Number(highest[0]) + 1)),
      options,
    ),
);

const reduceAnyGroups = arrayFunction(
  "groupBy",
  (groups: number | undefined, ...request: Request): LazyArray => {
    const [name, array, labels, axes, options] = request;
    if (!sameItems(labels.shape, pick(array.shape, axes)))
      throw unlessSameShapes(
        [labels.shape, pick(array.shape, axes)],
        shapeError(
          "groupBy",
          `the labels have shape ${formatShape(labels.shape)}, but the array has ${formatShape(pick(array.shape, axes))} on the axes to group`,
          labels.shape,
        ),
      );
    const sample = aggregate(name, array, labels, axes, groups ?? 0, options);
    if (groups !== undefined || labels.size === 0) return sample;
    const result = {
      dtype: sample.dtype,
      shape: sample.shape.with(Math.min(...axes, array.ndim), unknownLength),
    };
    return reduceOnceCounted(result, chunked(reduceAll("max", checkLabels(labels))), ...request);
  },
  variadic,
);

/** Groups cells by labels from 0, for `mean()` and its siblings. Cells with a negative or NaN label are left out. */
export const groupBy = publicFunction(
  "groupBy",
  <D extends DType>(x: LazyArray<D>, labels: Operand, options?: GroupOptions): GroupBy<D> => {
    const given = checkOptions("groupBy", options, ["axis", "groups"]);
    const [array, keys] = [toAnyLazyArray("groupBy", x), toAnyLazyArray("groupBy", labels)];
    refuseTimes("groupBy", keys);
    const axes = checkAxes("groupBy", given.axis ?? range(keys.ndim), array.ndim);
    const highest = cellsAtHand("groupBy", labels)?.numbers.reduce(
      (most, label) =>
        Number.isNaN(label) ? most : Math.max(most, checkInteger("groupBy", "each label", label)),
      -1,
    );
    const groups =
      given.groups === undefined
        ? highest === undefined
          ? undefined
          : highest + 1
        : checkInteger("groupBy", "groups", given.groups, 0);
    const methodFor = (name: (typeof names)[number]) => (own?: Record<string, unknown>) => {
      const known = name === "count" ? [] : /m(in|ax)$/.test(name) ? ["fill"] : optionsOfReduction(name);
      return reduceAnyGroups(groups, name, array, keys, axes, checkOptions(name, own, known));
    };
    // Labels of the wrong shape are refused here, rather than by the first reduction.
    methodFor("count")();
    return Object.freeze(
      Object.fromEntries(names.map((name) => [name, publicFunction(name, methodFor(name))])),
    ) as unknown as GroupBy<D>;
  },
);
