// Every dtype is sorted and searched as uint64 keys that have its order, with NaN and NaT last.
import { type DType, isFloat, isTime, kindOfDType } from "../../core/dtypes.js";
import { castBits, reinterpret } from "../expr/casts.js";
import { constantLike } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import { isNaT, ticksOf } from "./time-units.js";

const signBit = -(2n ** 63n);

const flipSign = (node: Node): Node => ops.bitwiseXor(node, constantLike(node, signBit));
const isSigned = (dtype: DType): boolean => isTime(dtype) || kindOfDType(dtype) === "signed";

/** Keys from which `fromKeys` gets the values back. -0 comes before +0. */
export function toKeys(node: Node): Node {
  if (isFloat(node.dtype)) return ops.orderKey(castBits(node, "float64"));
  if (!isSigned(node.dtype)) return castBits(node, "uint64");
  // NaT is the lowest int64, and wraps round to the highest.
  return reinterpret(
    flipSign(isTime(node.dtype) ? ops.subtract(ticksOf(node), 1) : castBits(node, "int64")),
    "uint64",
  );
}

export function fromKeys(keys: Node, dtype: DType): Node {
  if (isFloat(dtype)) return castBits(ops.fromOrderKey(keys), dtype);
  if (!isSigned(dtype)) return castBits(keys, dtype);
  const signed = flipSign(reinterpret(keys, "int64"));
  return castBits(isTime(dtype) ? ops.add(signed, 1) : signed, dtype);
}

/** Keys that are equal for equal values: adding 0 makes +0 of -0. */
export const tyingKeys = (node: Node): Node => toKeys(isFloat(node.dtype) ? ops.add(node, 0) : node);

export const reversedIf = (isDescending: boolean, keys: Node): Node =>
  isDescending ? ops.bitwiseInvert(keys) : keys;

/** Whether a dtype has NaN or NaT. */
export const canBeMissing = (dtype: DType): boolean => isFloat(dtype) || isTime(dtype);

/** Whether each cell is NaN or NaT. */
export const isMissing = (node: Node): Node =>
  isTime(node.dtype)
    ? isNaT(node)
    : isFloat(node.dtype)
      ? ops.isnan(node)
      : constantLike(node, false, "bool");
