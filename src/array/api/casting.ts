import { publicFunction } from "../../core/calls.js";
import { checkDType, type DType, isDatetime, isFloat, isTime } from "../../core/dtypes.js";
import { invalid, TilewiseError } from "../../core/errors.js";
import { checkFlag, checkOptions } from "../../core/options.js";
import { promoteAll } from "../../core/promotion.js";
import { WeakFloat } from "../../core/scalars.js";
import { arrayFunction } from "../deferred/lifting.js";
import { castBits } from "../expr/casts.js";
import type { Node } from "../expr/nodes.js";
import { chunkGridOf, LazyArray, nodeOf } from "../lazy-array.js";
import { toLazyArray } from "./asarray.js";
import { convertUnit } from "./time-units.js";

export function cast(operation: string, node: Node, dtype: DType): Node {
  const changesUnit = isTime(node.dtype) && isTime(dtype) && isDatetime(node.dtype) === isDatetime(dtype);
  return changesUnit ? convertUnit(operation, node, dtype) : castBits(node, dtype);
}

export interface CastOptions {
  /** Accepted as in the standard. It has no effect, since lazy arrays never change. */
  readonly copy?: boolean | undefined;
}

/** Converts each cell as NumPy does: floats lose their fractions, integers wrap, and times change units. */
export const astype = arrayFunction(
  "astype",
  <D extends DType>(x: LazyArray, dtype: D, options?: CastOptions): LazyArray<D> => {
    checkFlag("astype", "copy", checkOptions("astype", options, ["copy"]).copy, true);
    const array = toLazyArray("astype", x);
    return new LazyArray(cast("astype", nodeOf(array), checkDType("astype", dtype)), chunkGridOf(array));
  },
);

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
export function unify<const Nodes extends readonly Node[]>(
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
    remedy: isTime(dtype) ? 'For the plain counts, use astype("int64").' : undefined,
  });
}

/** The dtype of a mean. */
export const fractional = (dtype: DType): DType => (isFloat(dtype) || isTime(dtype) ? dtype : "float64");

/** Marks a number as a float. JavaScript cannot tell `10.0` from `10`, and integer arrays wrap. */
export const float = publicFunction("float", (value: number | bigint): WeakFloat => {
  if (typeof value !== "number" && typeof value !== "bigint")
    throw invalid("float", "the value", "a number", value);
  return new WeakFloat(Number(value));
});
