// Reductions for each group of cells, in one pass.
import { publicFunction, variadic } from "../../../core/calls.js";
import { type DType, kindOfDType } from "../../../core/dtypes.js";
import { omit, pick, range, sameItems } from "../../../core/lists.js";
import { checkInteger, checkOptions } from "../../../core/options.js";
import type { Scalar } from "../../../core/scalars.js";
import { formatShape } from "../../../core/sizes.js";
import { afterComputing, arrayFunction } from "../../deferred/array-function.js";
import { unlessSameShapes } from "../../deferred/length-conflicts.js";
import { castBits } from "../../expr/casts.js";
import { constantLike } from "../../expr/constants.js";
import { type Node, unknownLength } from "../../expr/nodes.js";
import { guard, ops } from "../../expr/ops.js";
import { noAxis } from "../../expr/transform.js";
import { pickAxes } from "../../expr/views.js";
import { type LazyArray, nodeOf } from "../../lazy-array.js";
import type { MeanOf, SumOf } from "../../result-types.js";
import type { Axes } from "../support/arguments.js";
import { shapeError } from "../support/axes.js";
import { refuseDType } from "../support/casting.js";
import { chunked, withChunksOf } from "../support/results.js";
import { canBeMissing, isMissing, withoutNaN } from "./missing.js";
import { overGroups } from "./reducing.js";
import { optionsOfReduction, reduceAll, reduceNode, reductions, type SpreadOptions } from "./reductions.js";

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

const methodNames = [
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

type MethodName = (typeof methodNames)[number];

/** Whether a method has no value for an empty group, and so takes the option `fill`. */
const takesFill = (name: MethodName): boolean => name !== "count" && reductions[name].needsCells === true;

function optionsOfMethod(name: MethodName): readonly string[] {
  if (name === "count") return [];
  return takesFill(name) ? ["fill"] : optionsOfReduction(name);
}

/** Labels as int64, with -1 for NaN. */
function checkLabels(given: LazyArray): Node {
  const labels = withoutNaN(nodeOf(given), -1);
  const whole = castBits(labels, "int64");
  const problem = "a label is not a whole number that fits int64";
  switch (kindOfDType(labels.dtype)) {
    case "bool":
    case "signed":
      return whole;
    case "unsigned":
      return labels.dtype === "uint64" ? guard(whole, ops.not(ops.less(whole, 0)), problem) : whole;
    case "float":
      return guard(whole, ops.equal(castBits(whole, labels.dtype), labels), problem);
    case "datetime":
    case "timedelta":
      return refuseDType("groupBy", labels.dtype);
  }
}

/** One method's result, for a known number of groups. */
function aggregate(
  name: MethodName,
  array: LazyArray,
  given: LazyArray,
  axes: readonly number[],
  groups: number,
  options: Record<string, unknown>,
): LazyArray {
  const own = checkLabels(given);
  const labels = pickAxes(
    guard(own, ops.less(own, groups), `a label is not below ${groups}, the number of groups`),
    range(array.ndim).map((axis) => axes.indexOf(axis)),
  );
  const node = nodeOf(array);
  const aggregator = overGroups(
    labels,
    axes.toSorted((first, second) => first - second),
    groups,
  );
  let result =
    name === "count"
      ? reduceNode("countNonzero", aggregator, ops.not(isMissing(node)))
      : reduceNode(name, aggregator, node, options);
  if (takesFill(name)) {
    const isEmpty = ops.less(aggregator.count(node, result, "int64"), 1);
    const fill = options["fill"] ?? (canBeMissing(result.dtype) ? NaN : undefined);
    result =
      fill === undefined
        ? guard(result, ops.not(isEmpty), `a group has no cells, so ${name} needs the option fill`)
        : ops.where(isEmpty, constantLike(result, fill as Scalar), result);
  }
  const resultAxes = omit(range(array.ndim), axes).toSpliced(Math.min(...axes, array.ndim), 0, noAxis);
  return withChunksOf(
    pickAxes(
      result,
      resultAxes.map((axis) => axis + 1),
    ),
    array,
    (axis) => resultAxes[axis],
  );
}

/** The arguments of a call of one method. */
type Request = [
  name: MethodName,
  array: LazyArray,
  labels: LazyArray,
  axes: readonly number[],
  options: Record<string, unknown>,
];

/** `aggregate`, once the highest label has been computed. */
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

/** One method's result. If the number of groups is not given, that axis has an unknown length. */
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

/** The methods that reduce an array by its labels along some axes. */
export function groupMethods<D extends DType>(
  array: LazyArray<D>,
  labels: LazyArray,
  axes: readonly number[],
  groups: number | undefined,
): GroupBy<D> {
  const methodFor = (name: MethodName) => (options?: Record<string, unknown>) =>
    reduceAnyGroups(groups, name, array, labels, axes, checkOptions(name, options, optionsOfMethod(name)));
  // Labels of the wrong shape are refused here, rather than by the first reduction.
  methodFor("count")();
  const methods = methodNames.map((name) => [name, publicFunction(name, methodFor(name))]);
  return Object.freeze(Object.fromEntries(methods)) as GroupBy<D>;
}
