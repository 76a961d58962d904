// Random numbers. Each is a function of a key and its row-major position, so none depends on chunks or workers.
import { createHash, randomBytes } from "node:crypto";

import type { Shape } from "../../../core/boxes.js";
import type { FloatDType } from "../../../core/dtypes.js";
import { range } from "../../../core/lists.js";
import { checkInteger } from "../../../core/options.js";
import { decodeCell, encodeCells } from "../../../core/scalars.js";
import { positions } from "../../expr/constants.js";
import type { Node } from "../../expr/nodes.js";
import { ops } from "../../expr/ops.js";

/** The key of one stream. It is a hash, since the streams of neighbouring keys are shifts of each other. */
export function keyFor(operation: string, seed: unknown, stream = ""): bigint {
  if (seed === undefined) return randomBytes(8).readBigInt64LE();
  const whole = typeof seed === "bigint" ? seed : checkInteger(operation, "seed", seed);
  return createHash("sha256").update(`${operation} ${whole}${stream}`).digest().readBigInt64LE();
}

/** Uniform float64 values in [0, 1). */
export function unitInterval(shape: Shape, key: bigint): Node {
  const counter = positions(shape, range(shape.length));
  return ops.random(counter, key);
}

/** The float of a dtype that is next above or below another. */
function nextFloat(from: number, direction: 1 | -1, dtype: FloatDType): number {
  const sign = from === 0 ? direction : Math.sign(from);
  // The bits of positive floats count up with their values.
  const bytes = encodeCells("random.uniform", [Math.abs(from)], dtype);
  const counting = dtype === "float32" ? "uint32" : "uint64";
  const next = BigInt(decodeCell(bytes, counting)) + BigInt(sign * direction);
  return sign * decodeCell(encodeCells("random.uniform", [next], counting), dtype);
}

/** The values, with any that rounding has carried up to `high` replaced by the float just short of it. */
export function shortOfHigh(values: Node, low: number, high: number, dtype: FloatDType): Node {
  const round = dtype === "float32" ? Math.fround : Number;
  const end = round(high);
  const onlyFloatIsInside = end === round(low) && (low < high ? end < high : end > high);
  if (low === high || onlyFloatIsInside) return values;
  return low < high
    ? ops.minimum(values, nextFloat(end, -1, dtype))
    : ops.maximum(values, nextFloat(end, 1, dtype));
}
