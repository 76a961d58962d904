// Every dtype is sorted and searched as uint64 keys that have its order, with NaN and NaT last.
import { type DType, isFloat, kindOfDType } from "../../../core/dtypes.js";
import { at } from "../../../core/lists.js";
import { castBits, reinterpret } from "../../expr/casts.js";
import type { Node } from "../../expr/nodes.js";
import { ops } from "../../expr/ops.js";
import { sliceAxis } from "../../expr/views.js";
import { sortByKeys } from "../../routines/sort.js";
import { ticksOf } from "./time-units.js";

const signBit = -(2n ** 63n);

const flipSign = (node: Node): Node => ops.bitwiseXor(node, signBit);

/** Keys from which `fromKeys` gets the values back. -0 comes before +0. */
export function toKeys(node: Node): Node {
  switch (kindOfDType(node.dtype)) {
    case "float":
      return ops.orderKey(castBits(node, "float64"));
    case "bool":
    case "unsigned":
      return castBits(node, "uint64");
    case "signed":
      return reinterpret(flipSign(castBits(node, "int64")), "uint64");
    case "datetime":
    case "timedelta":
      // NaT is the lowest int64, and taking 1 away wraps it round to the highest.
      return reinterpret(flipSign(ops.subtract(ticksOf(node), 1)), "uint64");
  }
}

export function fromKeys(keys: Node, dtype: DType): Node {
  switch (kindOfDType(dtype)) {
    case "float":
      return castBits(ops.fromOrderKey(keys), dtype);
    case "bool":
    case "unsigned":
      return castBits(keys, dtype);
    case "signed":
      return castBits(flipSign(reinterpret(keys, "int64")), dtype);
    case "datetime":
    case "timedelta":
      return castBits(ops.add(flipSign(reinterpret(keys, "int64")), 1), dtype);
  }
}

/** The key of NaN and of NaT. */
export const missingKey = 2n ** 64n - 1n;

/** Keys that are equal for equal values: adding 0 makes +0 of -0. */
export const equalityKeys = (node: Node): Node => toKeys(isFloat(node.dtype) ? ops.add(node, 0) : node);

/** The keys, or keys that have the opposite order. */
export const reversedIf = (isDescending: boolean, keys: Node): Node =>
  isDescending ? ops.bitwiseInvert(keys) : keys;

/** The lowest keys of each lane, or the values that go with them. The sort keeps no more than those of each block. */
export function lowestKeys(count: number, keys: Node, values?: Node): Node {
  const last = keys.shape.length - 1;
  return sliceAxis(sortByKeys(keys, values), last, 0, Math.min(count, at(keys.shape, last)));
}
