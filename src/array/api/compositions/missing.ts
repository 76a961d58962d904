// Missing values: NaN for floats, and NaT for times.
import { type DType, kindOfDType, unhandledKind } from "../../../core/dtypes.js";
import { NaT } from "../../../core/times.js";
import { constantLike } from "../../expr/constants.js";
import type { Node } from "../../expr/nodes.js";
import { ops } from "../../expr/ops.js";

/** The value that stands for a missing cell of a dtype, if it has one. */
function missingValueOf(dtype: DType): "NaN" | "NaT" | undefined {
  const kind = kindOfDType(dtype);
  switch (kind) {
    case "bool":
    case "signed":
    case "unsigned":
      return undefined;
    case "float":
      return "NaN";
    case "datetime":
    case "timedelta":
      return "NaT";
    default:
      return unhandledKind(kind);
  }
}

export const hasNaN = (dtype: DType): boolean => missingValueOf(dtype) === "NaN";
export const canBeMissing = (dtype: DType): boolean => missingValueOf(dtype) !== undefined;

export const isNaT = (node: Node): Node => ops.equal(node, NaT);

/** Whether each cell is NaN or NaT. */
export function isMissing(node: Node): Node {
  if (!canBeMissing(node.dtype)) return constantLike(node, false, "bool");
  return hasNaN(node.dtype) ? ops.isnan(node) : isNaT(node);
}

/** The cells with a substitute for each NaN. NaT stays. */
export const withoutNaN = (node: Node, substitute: number): Node =>
  hasNaN(node.dtype) ? ops.where(ops.isnan(node), substitute, node) : node;
