// Every dtype is sorted and searched as uint64 keys that have its order, with NaN and NaT last.
import { type DType, isFloat, kindOfDType } from "../../../core/dtypes.js";
import { at } from "../../../core/lists.js";
import { castBits, reinterpret } from "../../expr/casts.js";
import type { Node } from "../../expr/nodes.js";
import { ops } from "../../expr/ops.js";
import { sliceAxis } from "../../expr/views.js";
import { concatNodes } from "../../routines/concatenate.js";
import { reshapeNode } from "../../routines/reshape.js";
import { routineBlockCells } from "../../routines/routine.js";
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

/** With more than a quarter of each block as candidates, a round of selection would shrink a lane too little to pay. */
const mostCandidatesPerBlock = routineBlockCells / 4;

/** The lowest keys of each lane, or the values that go with them. A long lane first keeps the lowest of each block. */
export function lowestKeys(count: number, keys: Node, values?: Node): Node {
  const last = keys.shape.length - 1;
  const length = at(keys.shape, last);
  if (length <= routineBlockCells || count > mostCandidatesPerBlock)
    return sliceAxis(sortByKeys(keys, values), last, 0, Math.min(count, length));
  const blocks = Math.floor(length / routineBlockCells);
  const outer = keys.shape.slice(0, last);
  const inBlocks = (node: Node): Node =>
    reshapeNode(sliceAxis(node, last, 0, blocks * routineBlockCells), [...outer, blocks, routineBlockCells]);
  const candidates = (carried?: Node): Node => {
    const best = lowestKeys(count, inBlocks(keys), carried && inBlocks(carried));
    return concatNodes(
      [
        reshapeNode(best, [...outer, blocks * count]),
        sliceAxis(carried ?? keys, last, blocks * routineBlockCells, length % routineBlockCells),
      ],
      last,
    );
  };
  return lowestKeys(count, candidates(), values && candidates(values));
}
