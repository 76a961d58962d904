// Comparisons and replacements that allow for rounding and for NaN.
import { type DType, isFloat } from "../../core/dtypes.js";
import { at } from "../../core/lists.js";
import { checkFlag, checkNumber, checkOptions } from "../../core/options.js";
import { arrayFunction } from "../deferred/lifting.js";
import { constantLike } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { Operand } from "../result-types.js";
import { derived } from "./arguments.js";
import { toLazyArray } from "./asarray.js";
import { fractional } from "./casting.js";
import { finfo } from "./data-types.js";
import { type Binary, maximum, minimum } from "./elementwise.js";
import { Operands } from "./operands.js";
import { isMissing } from "./order-keys.js";

export interface CloseOptions {
  /** The gap that is allowed, as a share of `y`. Default: 1e-5. */
  readonly rtol?: number | undefined;
  /** The gap that is allowed besides. Default: 1e-8. */
  readonly atol?: number | undefined;
  readonly equalNan?: boolean | undefined;
}

function closeCells(
  operation: string,
  x: unknown,
  y: unknown,
  options: CloseOptions | undefined,
): LazyArray<"bool"> {
  const {
    rtol = 1e-5,
    atol = 1e-8,
    equalNan,
  } = checkOptions(operation, options, ["rtol", "atol", "equalNan"]);
  const operands = new Operands(operation, [x, y]);
  if (operands.hasTimes) operands.refuse('For the plain counts, use astype("int64").');
  const dtype = fractional(operands.commonDType());
  const [first, second] = [
    operands.nodeAs(at(operands.items, 0), dtype),
    operands.nodeAs(at(operands.items, 1), dtype),
  ];
  const allowed = ops.add(
    ops.multiply(ops.abs(second), checkNumber(operation, "rtol", rtol)),
    checkNumber(operation, "atol", atol),
  );
  const isNear = ops.and(ops.lessEqual(ops.abs(ops.subtract(first, second)), allowed), ops.isfinite(second));
  const isClose = ops.or(isNear, ops.equal(first, second));
  return operands.wrap(
    checkFlag(operation, "equalNan", equalNan, false)
      ? ops.or(isClose, ops.and(isMissing(first), isMissing(second)))
      : isClose,
  );
}

export const isclose = arrayFunction(
  "isclose",
  (x: Operand, y: Operand, options?: CloseOptions): LazyArray<"bool"> => closeCells("isclose", x, y, options),
);

/** Whether all cells are close, as an array with no axes. */
export const allclose = arrayFunction(
  "allclose",
  (x: Operand, y: Operand, options?: CloseOptions): LazyArray<"bool"> =>
    closeCells("allclose", x, y, options).all(),
);

/** Replaces NaN, by default with 0, and infinities, by default with the largest finite values. */
export const nanToNum = arrayFunction(
  "nanToNum",
  <D extends DType>(
    x: LazyArray<D>,
    options?: Readonly<Partial<Record<"nan" | "posinf" | "neginf", number | undefined>>>,
  ): LazyArray<D> => {
    const [array, given] = [
      toLazyArray("nanToNum", x),
      checkOptions("nanToNum", options, ["nan", "posinf", "neginf"]),
    ];
    const node = nodeOf(array);
    if (!isFloat(node.dtype)) return derived(node, array);
    const { min, max } = finfo(node.dtype);
    const instead = ops.where(
      ops.less(node, 0),
      constantLike(node, given.neginf ?? min),
      constantLike(node, given.posinf ?? max),
    );
    return derived(
      ops.where(
        ops.isfinite(node),
        node,
        ops.where(isMissing(node), constantLike(node, given.nan ?? 0), instead),
      ),
      array,
    );
  },
);

function skippingNaN(name: string, pickOne: (x: Operand, y: Operand) => LazyArray): Binary<"common"> {
  return arrayFunction(name, (x: Operand, y: Operand): LazyArray<never> => {
    const operands = new Operands(name, [x, y]);
    const nodeAt = (place: number): Node =>
      operands.nodeAs(at(operands.items, place), operands.commonDType());
    const [first, second] = [nodeAt(0), nodeAt(1)];
    return operands.wrap(
      ops.where(isMissing(first), second, ops.where(isMissing(second), first, nodeOf(pickOne(x, y)))),
    );
  });
}

/** The larger of each pair, passing over NaN. */
export const fmax = skippingNaN("fmax", (x, y) => maximum(x, y));
/** The smaller of each pair, passing over NaN. */
export const fmin = skippingNaN("fmin", (x, y) => minimum(x, y));
