// The elementwise comparisons, which are exact between integers of any size and JavaScript's numbers.
import { integerRange, isInteger } from "../../../core/dtypes.js";
import { at } from "../../../core/lists.js";
import { isScalar } from "../../../core/scalars.js";
import { constant } from "../../expr/constants.js";
import type { Node } from "../../expr/nodes.js";
import { ops, type Relation } from "../../expr/ops.js";
import { broadcast } from "../../expr/views.js";
import type { LazyArray } from "../../lazy-array.js";
import { Operands, ownDType } from "../support/operands.js";
import { alignSides, type Exact, type ExactValues, holds, mapSide, readExactValues } from "./exact-values.js";
import { applyToTimes, type TimeRules } from "./time-arithmetic.js";

/** A comparison, as one of the native relations. */
export interface Comparison {
  readonly relation: Relation;
  /** Whether the relation is between the second operand and the first, as `greater` is `less` swapped. */
  readonly isSwapped: boolean;
}

/** The relations between two scalars. `===` would take a number and a bigint to differ always. */
const relations: Readonly<Record<Relation, (first: Exact, second: Exact) => boolean>> = {
  equal: (first, second) => first <= second && first >= second,
  notEqual: (first, second) => !(first <= second && first >= second),
  less: (first, second) => first < second,
  lessEqual: (first, second) => first <= second,
};

const isExact = (item: unknown): item is Exact => typeof item === "bigint" || typeof item === "number";

/** Compares a scalar with an array, or with another scalar. A whole number that the dtype holds is cast to it. */
function compareWithScalar({ relation, isSwapped }: Comparison, operands: Operands): Node {
  const { operation, shape } = operands;
  const items = isSwapped ? operands.items.toReversed() : operands.items;
  if (items.every(isExact))
    return constant(operation, relations[relation](at(items, 0), at(items, 1)), "bool", shape);
  const whole = items.find((item) => typeof item === "bigint" || Number.isInteger(item)) as Exact | undefined;
  const own = items.map(ownDType).find((dtype) => dtype !== undefined);
  const integerDType = own === "bool" ? "int8" : own;
  if (whole === undefined || !integerDType || !isInteger(integerDType))
    return ops[relation](...items.map((item) => operands.nodeAs(item, operands.commonDType())));
  const [lowest, highest] = integerRange(integerDType);
  if (whole >= lowest && whole <= highest)
    return ops[relation](...items.map((item) => operands.nodeAs(item, integerDType)));
  // Every cell lies on the same side of the scalar as 0 does.
  const values = items.map((item) => (isExact(item) ? item : 0));
  return constant(operation, relations[relation](at(values, 0), at(values, 1)), "bool", shape);
}

/** Whether a comparison holds between two operands. */
export function compare(
  operation: string,
  comparison: Comparison,
  timeRules: TimeRules,
  values: readonly unknown[],
): LazyArray {
  const { relation, isSwapped } = comparison;
  const readings = values.map((value) => (isScalar(value) ? undefined : readExactValues(operation, value)));
  const operands = new Operands(
    operation,
    values.map((value, place) => readings[place]?.array ?? value),
  );
  if (operands.hasTimes) return operands.wrap(applyToTimes(timeRules, operands));
  if (readings.includes(undefined) && !readings.some((reading) => reading?.exact))
    return operands.wrap(compareWithScalar(comparison, operands));
  const readingAt = (place: number): ExactValues =>
    readings[place] ?? readExactValues(operation, values[place]);
  const sides = alignSides(operation, readingAt(0), readingAt(1)).map((side) =>
    mapSide(side, (node) => broadcast(node, operands.shape)),
  );
  return operands.wrap(holds(relation, at(sides, isSwapped ? 1 : 0), at(sides, isSwapped ? 0 : 1)));
}
