// Questions about dtypes, and the standard's constants.
import { publicFunction, variadic } from "../../core/calls.js";
import {
  checkDType,
  type DType,
  type FloatDType,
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
import { checkChoice } from "../../core/options.js";
import { promote } from "../../core/promotion.js";
import { isScalar, type Scalar } from "../../core/scalars.js";
import { emptyNode } from "../expr/constants.js";
import { LazyArray } from "../lazy-array.js";
import { chunked } from "./arguments.js";
import { refuseDType } from "./casting.js";
import { Operands } from "./operands.js";

export const e = Math.E;
export const pi = Math.PI;
export const inf = Infinity;
export const nan = NaN;

type Typed<D extends DType = DType> = D | LazyArray<D>;

const dtypeOf = (operation: string, given: unknown): DType =>
  given instanceof LazyArray ? (given as LazyArray).dtype : checkDType(operation, given);

/** Whether NumPy takes one dtype to hold every value of another. */
export const canCast = publicFunction("canCast", (from: Typed, to: DType): boolean => {
  const [source, target] = [dtypeOf("canCast", from), checkDType("canCast", to)];
  return promote(source, target) === target && isDatetime(source) === isDatetime(target);
});

/** The dtype of a result made from these arrays, dtypes and scalars. */
export const resultType = publicFunction(
  "resultType",
  (...items: (Typed | Scalar)[]): DType => {
    if (items.length === 0)
      throw invalid("resultType", "the arguments", "one or more arrays, dtypes or scalars", items);
    return new Operands(
      "resultType",
      items.map((item) => (isScalar(item) ? item : chunked(emptyNode(dtypeOf("resultType", item), [])))),
    ).commonDType();
  },
  variadic,
);

export interface FloatInfo extends Readonly<
  Record<"bits" | "eps" | "max" | "min" | "smallestNormal", number>
> {
  readonly dtype: FloatDType;
}

export const finfo = publicFunction("finfo", (type: Typed): FloatInfo => {
  const dtype = dtypeOf("finfo", type);
  if (!isFloat(dtype)) refuseDType("finfo", dtype);
  const [eps, exponent] = dtype === "float32" ? [2 ** -23, 127] : [2 ** -52, 1023];
  const max = (2 - eps) * 2 ** exponent;
  return { bits: 8 * itemSize(dtype), eps, max, min: -max, smallestNormal: 2 ** (1 - exponent), dtype };
});

export interface IntegerInfo<D extends DType = IntegerDType> extends Readonly<
  Record<"max" | "min", ScalarOf<D>>
> {
  readonly bits: number;
  readonly dtype: D;
}

/** The limits are bigints for 64 bits, like the cells. */
export const iinfo = publicFunction("iinfo", <D extends DType>(type: Typed<D>): IntegerInfo<D> => {
  const dtype = dtypeOf("iinfo", type);
  if (!isInteger(dtype)) refuseDType("iinfo", dtype);
  const [min, max] = integerRange(dtype).map((limit) => (itemSize(dtype) === 8 ? limit : Number(limit)));
  return { bits: 8 * itemSize(dtype), max, min, dtype } as IntegerInfo<D>;
});

const kinds = {
  "signed integer": ["signed"],
  "unsigned integer": ["unsigned"],
  integral: ["signed", "unsigned"],
  "real floating": ["float"],
  "complex floating": [],
  numeric: ["signed", "unsigned", "float"],
} satisfies Record<string, Kind[]>;

type KindName = keyof typeof kinds;

/** Whether a dtype is a given one, or of a kind such as `"integral"`, or any of a list of those. */
export const isdtype = publicFunction(
  "isdtype",
  (dtype: DType, kind: DType | KindName | readonly (DType | KindName)[]): boolean => {
    const own = checkDType("isdtype", dtype);
    const matches = (wanted: unknown): boolean =>
      isDType(wanted)
        ? wanted === own
        : (
            kinds[checkChoice("isdtype", "the kind", wanted, Object.keys(kinds) as KindName[])] as Kind[]
          ).includes(kindOfDType(own));
    return Array.from(isList(kind) ? kind : [kind], matches).includes(true);
  },
);
