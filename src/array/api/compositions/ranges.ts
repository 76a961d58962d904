// The cells of `arange`, which match NumPy's to the bit.
import { type DType, kindOfDType, storageOf } from "../../../core/dtypes.js";
import { at } from "../../../core/lists.js";
import { decodeCell, encodeCells } from "../../../core/scalars.js";
import { castBits } from "../../expr/casts.js";
import { positions } from "../../expr/constants.js";
import type { Node } from "../../expr/nodes.js";
import { ops } from "../../expr/ops.js";

/** How many values there are from `start` up to `stop`. Whole bounds are counted exactly. */
export function countSteps(start: number | bigint, stop: number | bigint, step: number | bigint): number {
  const bounds = [start, stop, step];
  if (!bounds.every((bound) => typeof bound === "bigint" || Number.isSafeInteger(bound))) {
    return Math.max(0, Math.ceil((Number(stop) - Number(start)) / Number(step)));
  }
  const span = BigInt(stop) - BigInt(start);
  const stride = BigInt(step);
  return Math.max(0, Number((span + stride - (stride > 0n ? 1n : -1n)) / stride));
}

type Cell = number | bigint;

function floatProgression(index: Node, first: number, second: number, dtype: DType): Node {
  const length = at(index.shape, 0);
  const stride = length < 2 ? 0 : second - first;
  const line = ops.add(ops.multiply(castBits(index, dtype), stride), first);
  // Adding the stride back may round to another value than the second, which NumPy stores as it is.
  const round = dtype === "float32" ? Math.fround : Number;
  const reachesSecond = length < 2 || round(first + round(stride)) === second;
  return reachesSecond ? line : ops.where(ops.equal(index, 1), second, line);
}

/** The arithmetic is in int64, which wraps to the same low bits as any integer dtype. */
function integerProgression(index: Node, first: bigint, second: bigint, dtype: DType): Node {
  const stride = at(index.shape, 0) < 2 ? 0n : second - first;
  return castBits(ops.add(ops.multiply(index, BigInt.asIntN(64, stride)), BigInt.asIntN(64, first)), dtype);
}

/** A node whose cell i is `first + i * (second - first)`, in the dtype's own arithmetic, which is how NumPy rounds. */
export function progression(start: Cell, step: Cell, length: number, dtype: DType): Node {
  const index = positions([length], [0]);
  const firstTwoFrom = (from: Cell): [Cell, Cell] => {
    const isExact = typeof from === "bigint" && (typeof step === "bigint" || Number.isInteger(step));
    const next = isExact ? from + BigInt(step) : Number(from) + Number(step);
    const bytes = encodeCells("arange", [length > 0 ? from : 0, length > 1 ? next : 0], dtype);
    return [decodeCell(bytes, storageOf(dtype), 0), decodeCell(bytes, storageOf(dtype), 1)];
  };
  switch (kindOfDType(dtype)) {
    case "float": {
      const [first, second] = firstTwoFrom(start);
      return floatProgression(index, Number(first), Number(second), dtype);
    }
    case "bool":
    case "signed":
    case "unsigned":
    case "datetime":
    case "timedelta": {
      const [first, second] = firstTwoFrom(Number.isSafeInteger(start) ? BigInt(start) : start);
      return integerProgression(index, BigInt(first), BigInt(second), dtype);
    }
  }
}
