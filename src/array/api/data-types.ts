// Casts, and questions about dtypes.
import { publicFunction, variadic } from "../../core/calls.js";
import {
  checkDType,
  type DType,
  type FloatDType,
  holdsBigInts,
  type IntegerDType,
  integerRange,
  isDatetime,
  isDType,
  isFloat,
  isInteger,
  itemSize,
  type Kind,
  kindOfDType,
  type ScalarOf,
} from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { isList } from "../../core/lists.js";
import { checkChoice, checkFlag, checkOptions } from "../../core/options.js";
import { promote } from "../../core/promotion.js";
import { isScalar, type Scalar, WeakFloat } from "../../core/scalars.js";
import { arrayFunction } from "../deferred/array-function.js";
import { emptyNode } from "../expr/constants.js";
import { chunkGridOf, LazyArray, nodeOf } from "../lazy-array.js";
import type { CastOptions } from "./support/arguments.js";
import { cast, refuseDType } from "./support/casting.js";
import { Operands } from "./support/operands.js";
import { chunked } from "./support/results.js";
import { toLazyArray } from "./support/to-array.js";

/** Converts each cell as NumPy does: floats lose their fractions, integers wrap, and times change units. */
export const astype = arrayFunction(
  "astype",
  <D extends DType>(x: LazyArray, dtype: D, options?: CastOptions): LazyArray<D> => {
    checkFlag("astype", "copy", checkOptions("astype", options, ["copy"]).copy, true);
    const array = toLazyArray("astype", x);
    return new LazyArray(cast("astype", nodeOf(array), checkDType("astype", dtype)), chunkGridOf(array));
  },
);

/** Marks a number as a float. JavaScript cannot tell `10.0` from `10`, and integer arrays wrap. */
export const float = publicFunction("float", (value: number | bigint): WeakFloat => {
  if (typeof value !== "number" && typeof value !== "bigint")
    throw invalid("float", "the value", "a number", value);
  return new WeakFloat(Number(value));
});

/** A dtype, or an array that stands for its own. */
type DTypeSource<D extends DType = DType> = D | LazyArray<D>;

const dtypeOf = (operation: string, given: unknown): DType =>
  given instanceof LazyArray ? (given as LazyArray).dtype : checkDType(operation, given);

/** Whether NumPy takes one dtype to hold every value of another. */
export const canCast = publicFunction("canCast", (from: DTypeSource, to: DType): boolean => {
  const source = dtypeOf("canCast", from);
  const target = checkDType("canCast", to);
  return promote(source, target) === target && isDatetime(source) === isDatetime(target);
});

/** The dtype of a result made from these arrays, dtypes and scalars. */
export const resultType = publicFunction(
  "resultType",
  (...items: (DTypeSource | Scalar)[]): DType => {
    if (items.length === 0)
      throw invalid("resultType", "the arguments", "one or more arrays, dtypes or scalars", items);
    return new Operands(
      "resultType",
      items.map((item) => (isScalar(item) ? item : chunked(emptyNode(dtypeOf("resultType", item), [])))),
    ).commonDType();
  },
  variadic,
);

interface FloatInfo extends Readonly<Record<"bits" | "eps" | "max" | "min" | "smallestNormal", number>> {
  readonly dtype: FloatDType;
}

/** For each float, the gap between 1 and the next value, and the highest exponent. */
const floatFormats: Record<FloatDType, { readonly eps: number; readonly exponent: number }> = {
  float32: { eps: 2 ** -23, exponent: 127 },
  float64: { eps: 2 ** -52, exponent: 1023 },
};

export const finfo = publicFunction("finfo", (type: DTypeSource): FloatInfo => {
  const dtype = dtypeOf("finfo", type);
  if (!isFloat(dtype)) refuseDType("finfo", dtype);
  const { eps, exponent } = floatFormats[dtype];
  const max = (2 - eps) * 2 ** exponent;
  return { bits: 8 * itemSize(dtype), eps, max, min: -max, smallestNormal: 2 ** (1 - exponent), dtype };
});

interface IntegerInfo<D extends DType = IntegerDType> extends Readonly<Record<"max" | "min", ScalarOf<D>>> {
  readonly bits: number;
  readonly dtype: D;
}

/** The limits are bigints for 64 bits, like the cells. */
export const iinfo = publicFunction("iinfo", <D extends DType>(type: DTypeSource<D>): IntegerInfo<D> => {
  const dtype = dtypeOf("iinfo", type);
  if (!isInteger(dtype)) refuseDType("iinfo", dtype);
  const [min, max] = integerRange(dtype).map((limit) => (holdsBigInts(dtype) ? limit : Number(limit)));
  return { bits: 8 * itemSize(dtype), max, min, dtype } as IntegerInfo<D>;
});

const kindNames = [
  "signed integer",
  "unsigned integer",
  "integral",
  "real floating",
  "complex floating",
  "numeric",
] as const;
type KindName = (typeof kindNames)[number];

/** The standard's names that each of our kinds answers to. */
const namesOfKinds: Record<Kind, readonly KindName[]> = {
  bool: [],
  signed: ["signed integer", "integral", "numeric"],
  unsigned: ["unsigned integer", "integral", "numeric"],
  float: ["real floating", "numeric"],
  datetime: [],
  timedelta: [],
};

/** Whether a dtype is a given one, or of a kind such as `"integral"`, or any of a list of those. */
export const isdtype = publicFunction(
  "isdtype",
  (dtype: DType, kind: DType | KindName | readonly (DType | KindName)[]): boolean => {
    const own = checkDType("isdtype", dtype);
    const matches = (wanted: unknown): boolean =>
      isDType(wanted)
        ? wanted === own
        : namesOfKinds[kindOfDType(own)].includes(checkChoice("isdtype", "the kind", wanted, kindNames));
    return Array.from(isList(kind) ? kind : [kind], matches).includes(true);
  },
);
