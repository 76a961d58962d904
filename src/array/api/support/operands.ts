// The arguments of an elementwise function: arrays, and weak scalars that take the arrays' dtype.
import type { Shape } from "../../../core/boxes.js";
import { type DType, isTime, kindOfDType, unhandledKind } from "../../../core/dtypes.js";
import { TilewiseError } from "../../../core/errors.js";
import { checkCellCount } from "../../../core/ndarrays.js";
import { promoteAll } from "../../../core/promotion.js";
import { defaultDType, isScalar, kindOfScalar, type Scalar } from "../../../core/scalars.js";
import { finestChunks } from "../../chunk-grids.js";
import { constant } from "../../expr/constants.js";
import type { Node } from "../../expr/nodes.js";
import { broadcast } from "../../expr/views.js";
import { chunkGridOf, LazyArray, nodeOf } from "../../lazy-array.js";
import { commonShape } from "./axes.js";
import { cast } from "./casting.js";
import { toLazyArray } from "./to-array.js";

export type ArrayOrScalar = LazyArray | Scalar;

/** The dtype of an argument that has one of its own, which a number or a bigint has not. */
export function ownDType(argument: ArrayOrScalar): DType | undefined {
  if (argument instanceof LazyArray) return argument.dtype;
  return ["bool", "date"].includes(kindOfScalar(argument)) ? defaultDType(argument) : undefined;
}

/** The dtype of a result made from cells of `dtype` and a number with a fraction, if there is one. */
function besideWeakFloat(dtype: DType): DType | undefined {
  const kind = kindOfDType(dtype);
  switch (kind) {
    case "bool":
    case "signed":
    case "unsigned":
      return "float64";
    case "float":
      return dtype;
    case "datetime":
    case "timedelta":
      return undefined;
    default:
      return unhandledKind(kind);
  }
}

/** The operands of one call, and the shape that they broadcast to. */
export class Operands {
  readonly operation: string;
  readonly items: readonly ArrayOrScalar[];
  readonly shape: Shape;
  readonly #arrays: readonly LazyArray[];

  constructor(operation: string, values: readonly unknown[]) {
    this.operation = operation;
    this.items = values.map((value) => (isScalar(value) ? value : toLazyArray(operation, value)));
    this.#arrays = this.items.filter((item) => item instanceof LazyArray);
    this.shape = checkCellCount(
      operation,
      commonShape(
        operation,
        this.#arrays.map(({ shape }) => shape),
      ),
    );
  }

  get hasTimes(): boolean {
    return this.items.some((item) => isTime(ownDType(item) ?? "bool"));
  }

  /** NumPy's `result_type`. */
  commonDType(items = this.items): DType {
    const weak = items.filter((item) => ownDType(item) === undefined) as Scalar[];
    // Numbers and bigints have their default dtypes only if there is no array or Date beside them.
    const decides = items.some((item) => item instanceof LazyArray || isTime(ownDType(item) ?? "bool"));
    const dtypes = items.flatMap((item) => ownDType(item) ?? (decides ? [] : defaultDType(item as Scalar)));
    const dtype = promoteAll(dtypes) ?? this.refuse();
    if (weak.some((scalar) => kindOfScalar(scalar) === "float"))
      return besideWeakFloat(dtype) ?? this.refuse();
    return weak.length > 0 && dtype === "bool" ? "int64" : dtype;
  }

  /** An argument as a node of the whole shape. */
  nodeAs(item: ArrayOrScalar, dtype: DType): Node {
    if (item instanceof LazyArray) return broadcast(cast(this.operation, nodeOf(item), dtype), this.shape);
    return constant(this.operation, item, dtype, this.shape);
  }

  /** Every operand as a node of one dtype and the whole shape. */
  nodesAs(dtype: DType): Node[] {
    return this.items.map((item) => this.nodeAs(item, dtype));
  }

  /** The result as an array, with the finest of the operands' chunks. */
  wrap(node: Node): LazyArray {
    return new LazyArray(
      node,
      finestChunks(
        this.shape,
        this.#arrays.map((array) => ({ shape: array.shape, chunkGrid: chunkGridOf(array) })),
      ),
    );
  }

  /** Throws the error that the operation is not defined for these dtypes. */
  refuse(remedy?: string): never {
    const names = this.items.map(
      (item) => ownDType(item) ?? (kindOfScalar(item as Scalar) === "float" ? "a float" : "an integer"),
    );
    throw new TilewiseError(
      "DTYPE_MISMATCH",
      this.operation,
      `it is not defined for ${names.join(" and ")}`,
      { received: names, remedy },
    );
  }
}
