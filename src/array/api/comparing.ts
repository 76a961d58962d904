// The elementwise comparisons, which are exact between integers of any size and JavaScript's numbers.
import { integerRange, isInteger } from "../../core/dtypes.js";
import { at } from "../../core/lists.js";
import { isScalar } from "../../core/scalars.js";
import { constant } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { ops, type Relation } from "../expr/ops.js";
import { broadcast } from "../expr/views.js";
import type { LazyArray } from "../lazy-array.js";
import { type Exact, holds, readValues, rearranged, toComparands, type Values } from "./comparands.js";
import { Operands, ownDType } from "./operands.js";
import { applyToTimes } from "./time-arithmetic.js";

const relations: Readonly<Record<Relation, (first: Exact, second: Exact) => boolean>> = {
  equal: (first, second) => first <= second && first >= second,
  notEqual: (first, second) => !(first <= second && first >= second),
  less: (first, second) => first < second,
  lessEqual: (first, second) => first <= second,
};

const isExact = (item: unknown): item is Exact => typeof item === "bigint" || typeof item === "number";

/** Compares a scalar with an array, or with another scalar. A whole number that the dtype holds is cast to it. */
function compareWithScalar(relation: Relation, operands: Operands, isSwapped: boolean): Node {
  const { operation, shape } = operands;
  const items = isSwapped ? operands.items.toReversed() : operands.items;
  if (items.every(isExact))
    return constant(operation, relations[relation](at(items, 0), at(items, 1)), "bool", shape);
  const whole = items.find((item) => typeof item === "bigint" || Number.isInteger(item)) as Exact | undefined;
  const own = items.map(ownDType).find((dtype) => dtype !== undefined);
  const integerDType = own === "bool" ? "int8" : own && isInteger(own) ? own : undefined;
  if (whole === undefined || !integerDType)
    return ops[relation](...items.map((item) => operands.nodeAs(item, operands.commonDType())));
  const [lowest, highest] = integerRange(integerDType);
  if (whole >= lowest && whole <= highest)
    return ops[relation](...items.map((item) => operands.nodeAs(item, integerDType)));
  // Every cell lies on the same side of the scalar as 0 does.
  const values = items.map((item) => (isExact(item) ? item : 0));
  return constant(operation, relations[relation](at(values, 0), at(values, 1)), "bool", shape);
}

/** Whether a relation holds between two operands, or with `isSwapped` between the second and the first. */
export function compare(
  operation: string,
  relation: Relation,
  isSwapped: boolean,
  values: readonly unknown[],
): LazyArray<never> {
  const readings = values.map((value) => (isScalar(value) ? undefined : readValues(operation, value)));
  const operands = new Operands(
    operation,
    values.map((value, place) => readings[place]?.array ?? value),
  );
  if (operands.hasTimes) return operands.wrap(applyToTimes(operation, operands));
  if (readings.includes(undefined) && !readings.some((reading) => reading?.exact))
    return operands.wrap(compareWithScalar(relation, operands, isSwapped));
  const readingAt = (place: number): Values => readings[place] ?? readValues(operation, values[place]);
  const sides = toComparands(operation, readingAt(0), readingAt(1)).map((side) =>
    rearranged(side, (node) => broadcast(node, operands.shape)),
  );
  return operands.wrap(holds(relation, at(sides, isSwapped ? 1 : 0), at(sides, isSwapped ? 0 : 1)));
}
