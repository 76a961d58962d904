import { checkDType, type DType, isDatetime, isTime } from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { WeakFloat } from "../../core/scalars.js";
import { castBits } from "../expr/build.js";
import type { Node } from "../expr/nodes.js";
import { chunkingOf, LazyArray, nodeOf } from "../lazy-array.js";
import { toLazyArray } from "./asarray.js";
import { convertUnit } from "./time-units.js";

export function cast(operation: string, node: Node, dtype: DType): Node {
  const changesUnit = isTime(node.dtype) && isTime(dtype) && isDatetime(node.dtype) === isDatetime(dtype);
  return changesUnit ? convertUnit(operation, node, dtype) : castBits(node, dtype);
}

/** Converts each cell as NumPy does: floats lose their fractions, integers wrap, and times change units. */
export function astype<D extends DType>(x: LazyArray, dtype: D): LazyArray<D> {
  const array = toLazyArray("astype", x);
  return new LazyArray(cast("astype", nodeOf(array), checkDType("astype", dtype)), chunkingOf(array));
}

/** Marks a number as a float. JavaScript cannot tell `10.0` from `10`, and integer arrays wrap. */
export function float(value: number | bigint): WeakFloat {
  if (typeof value !== "number" && typeof value !== "bigint")
    throw invalid("float", "the value", "a number", value);
  return new WeakFloat(Number(value));
}
