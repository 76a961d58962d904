// Rounding to a number of decimals, by NumPy's method: scale by a power of ten, round, and scale back.
import { isFloat } from "../../core/dtypes.js";
import { at } from "../../core/lists.js";
import { checkReach } from "../../core/options.js";
import { arrayFunction } from "../deferred/lifting.js";
import { castBits } from "../expr/casts.js";
import type { Node } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import type { LazyArray } from "../lazy-array.js";
import type { KeyOf, Operand, Result } from "../result-types.js";
import { readArguments } from "./arguments.js";
import { refuseTimes } from "./casting.js";
import { Operands } from "./operands.js";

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

function roundNode(node: Node, decimals: number): Node {
  if (isFloat(node.dtype)) return roundFloats(node, decimals);
  if (node.dtype === "bool") return roundFloats(castBits(node, "float32"), decimals);
  return decimals >= 0 ? node : castBits(roundFloats(castBits(node, "float64"), decimals), node.dtype);
}

/** Rounds to `decimals` places, by default 0; -1 gives tens. Halves go to the even neighbour, unlike in `Math.round`. */
export const round = arrayFunction(
  "round",
  <const A extends Operand>(
    x: A,
    decimals?: number | { readonly decimals?: number | undefined },
  ): LazyArray<Result<"rounded", KeyOf<A>>> => {
    const given = readArguments("round", [decimals], ["decimals"]);
    const operands = new Operands("round", [x]);
    const node = operands.nodeAs(at(operands.items, 0), operands.commonDType());
    refuseTimes("round", node);
    return operands.wrap<never>(roundNode(node, checkReach("round", "decimals", given.decimals ?? 0)));
  },
);
