// The elementwise functions that have no native loop, or need more than their loop.
import { isFloat, isSigned, kindOfDType } from "../../../core/dtypes.js";
import { TilewiseError } from "../../../core/errors.js";
import { decodeCell } from "../../../core/scalars.js";
import { castBits } from "../../expr/casts.js";
import { baseOf, type Node } from "../../expr/nodes.js";
import { guard, ops } from "../../expr/ops.js";
import { refuseDType } from "../support/casting.js";

/** The value of a node that has the same one everywhere. */
function constantValue(node: Node): number | undefined {
  const leaf = baseOf(node);
  return leaf.kind === "constant" ? Number(decodeCell(leaf.bytes, leaf.dtype)) : undefined;
}

/** The reciprocal of floats. */
export const reciprocalOf = (x: Node): Node => ops.divide(1, x);

/** Raises to a power, by a cheaper loop if the exponent is a constant that allows one. */
export function power(base: Node, exponent: Node): Node {
  const known = constantValue(exponent);
  // These are the only powers whose shortcuts round as the power itself does.
  if (known === 1) return base;
  if (known === 2) return ops.square(base);
  if (known === -1 && isFloat(base.dtype)) return reciprocalOf(base);
  const result = ops.pow(base, exponent);
  if (!isSigned(base.dtype) || (known ?? -1) >= 0) return result;
  const problem = "integers cannot be raised to a negative integer power";
  if (known === undefined) return guard(result, ops.lessEqual(0, exponent), problem);
  throw new TilewiseError("INVALID_VALUE", "pow", problem, {
    received: known,
    remedy: `Write tw.float(${known}).`,
  });
}

export function logAddExp(first: Node, second: Node): Node {
  const gap = ops.negative(ops.abs(ops.subtract(first, second)));
  const general = ops.add(ops.maximum(first, second), ops.log1p(ops.exp(gap)));
  // The gap between equal infinities is NaN.
  return ops.where(ops.equal(first, second), ops.add(first, Math.LN2), general);
}

/** The highest power of ten that a float64 holds exactly. */
const highestExactPower = 22;

/** NumPy multiplies its powers of ten up one by one, which past 1e22 can differ from the nearest float. */
function powerOfTen(exponent: number): number {
  let power = Number(`1e${Math.min(exponent, highestExactPower)}`);
  for (let reached = highestExactPower; reached < exponent && power < Infinity; reached++) power *= 10;
  return power;
}

function roundFloats(node: Node, decimals: number): Node {
  if (decimals === 0) return ops.round(node);
  const scale = powerOfTen(Math.abs(decimals));
  return decimals > 0
    ? ops.divide(ops.round(ops.multiply(node, scale)), scale)
    : ops.multiply(ops.round(ops.divide(node, scale)), scale);
}

/** Rounds to a number of decimals, by NumPy's method: scale by a power of ten, round, and scale back. */
export function roundNode(node: Node, decimals: number): Node {
  switch (kindOfDType(node.dtype)) {
    case "float":
      return roundFloats(node, decimals);
    case "bool":
      return roundFloats(castBits(node, "float32"), decimals);
    case "signed":
    case "unsigned":
      return decimals >= 0 ? node : castBits(roundFloats(castBits(node, "float64"), decimals), node.dtype);
    case "datetime":
    case "timedelta":
      return refuseDType("round", node.dtype);
  }
}
