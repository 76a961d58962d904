// Casts between dtypes, and the errors for dtypes that a function cannot take.
import { type DType, isDatetime, isTime } from "../../../core/dtypes.js";
import { TilewiseError } from "../../../core/errors.js";
import { promoteAll } from "../../../core/promotion.js";
import { castBits } from "../../expr/casts.js";
import type { Node } from "../../expr/nodes.js";
import { convertUnit } from "../compositions/time-units.js";

/** Converts each cell as `astype` does, which for times may change their unit. */
export function cast(operation: string, node: Node, dtype: DType): Node {
  const changesUnit = isTime(node.dtype) && isTime(dtype) && isDatetime(node.dtype) === isDatetime(dtype);
  return changesUnit ? convertUnit(operation, node, dtype) : castBits(node, dtype);
}

/** The dtype that holds the values of all. */
export function commonDType(operation: string, dtypes: readonly DType[]): DType {
  const dtype = promoteAll(dtypes);
  if (dtype) return dtype;
  throw new TilewiseError(
    "DTYPE_MISMATCH",
    operation,
    `${[...new Set(dtypes)].join(" and ")} have no common dtype`,
    { received: dtypes },
  );
}

/** The nodes in their common dtype. */
export function castToCommon<const Nodes extends readonly Node[]>(
  operation: string,
  nodes: Nodes,
): { -readonly [Place in keyof Nodes]: Node } {
  const dtype = commonDType(
    operation,
    nodes.map((node) => node.dtype),
  );
  return nodes.map((node) => cast(operation, node, dtype)) as { -readonly [Place in keyof Nodes]: Node };
}

export function refuseTimes(operation: string, { dtype }: Pick<Node, "dtype">): void {
  if (isTime(dtype)) refuseDType(operation, dtype);
}

export function refuseDType(operation: string, dtype: DType): never {
  throw new TilewiseError("DTYPE_MISMATCH", operation, `it is not defined for ${dtype}`, {
    received: dtype,
    remedy: isTime(dtype) ? useCounts : undefined,
  });
}

/** The remedy for a function that is not defined on times. */
export const useCounts = 'For the plain counts, use astype("int64").';
