// The ways in which an elementwise function chooses the dtype that it works in, and the compositions that
// stand in for loops the machine does not have.
import { type DType, isFloat, kindOfDType } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { floatFor } from "../../core/promotion.js";
import { decodeCell } from "../../core/scalars.js";
import { castBits } from "../expr/casts.js";
import { constantLike } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { guard, ops } from "../expr/ops.js";
import { type Operands, ownDType } from "./operands.js";

export type LoopRule = (operands: Operands) => DType;

export const common: LoopRule = (operands) => operands.commonDType();
export const logical: LoopRule = () => "bool";

export const withoutBool: LoopRule = (operands) => (common(operands) === "bool" ? "int8" : common(operands));

export const dividing: LoopRule = (operands) => (isFloat(common(operands)) ? common(operands) : "float64");

/** Two small integers fit float32 even where their common integer type would not. */
export const floating: LoopRule = (operands) => {
  const dtypes = operands.items.map((item) => floatFor(ownDType(item) ?? common(operands)));
  return dtypes.includes("float64") ? "float64" : "float32";
};

export const refusingBool =
  (remedy: string): LoopRule =>
  (operands) =>
    common(operands) === "bool" ? operands.refuse(remedy) : common(operands);

export const refusingFloat =
  (rule: LoopRule): LoopRule =>
  (operands) =>
    isFloat(rule(operands))
      ? operands.refuse("It needs integers or booleans that have a common integer type.")
      : rule(operands);

/** The value of a node that has the same one everywhere. */
function constantValue(node: Node): number | undefined {
  const leaf = node.kind === "view" ? node.inputs[0] : node;
  return leaf.kind === "constant" ? Number(decodeCell(leaf.bytes, leaf.dtype)) : undefined;
}

export function reciprocal(x: Node): Node {
  return isFloat(x.dtype)
    ? ops.divide(constantLike(x, 1), x)
    : castBits(reciprocal(castBits(x, "float64")), x.dtype);
}

export function power(base: Node, exponent: Node): Node {
  const known = constantValue(exponent);
  // These are the only powers whose shortcuts round as the power itself does.
  if (known === 1) return base;
  if (known === 2) return ops.square(base);
  if (known === -1 && isFloat(base.dtype)) return reciprocal(base);
  const result = ops.pow(base, exponent);
  if (kindOfDType(base.dtype) !== "signed" || (known ?? -1) >= 0) return result;
  const problem = "integers cannot be raised to a negative integer power";
  if (known === undefined) return guard(result, ops.lessEqual(constantLike(exponent, 0), exponent), problem);
  throw new TilewiseError("INVALID_VALUE", "pow", problem, {
    received: known,
    remedy: `Write tw.float(${known}).`,
  });
}

export function logAddExp(first: Node, second: Node): Node {
  const gap = ops.negative(ops.abs(ops.subtract(first, second)));
  const general = ops.add(ops.maximum(first, second), ops.log1p(ops.exp(gap)));
  // The gap between equal infinities is NaN.
  return ops.where(ops.equal(first, second), ops.add(first, constantLike(first, Math.LN2)), general);
}
