// The rules of core/promotion.ts and api/compositions/dtype-rules.ts, for the compiler.
//
// Results are looked up in tables. Conditional types over a generic dtype would be simpler to write, but
// the compiler expands them without end when it compares two lazy arrays.
import type {
  DatetimeDType,
  DType,
  DTypeOfData,
  FloatDType,
  IntegerDType,
  SignedDType,
  TimedeltaDType,
  TimeDType,
  TypedArray,
  UnsignedDType,
} from "../core/dtypes.js";
import type { StridedArray } from "../core/ndarrays.js";
import type { Scalar, WeakFloat } from "../core/scalars.js";
import type { Lazy } from "../graph/lazy.js";
import type { LazyArray } from "./lazy-array.js";

type Nested = Scalar | TypedArray | readonly Nested[];

/** A lazy array, as far as its type matters to a result's. */
interface Typed<D extends DType = DType> extends Lazy {
  readonly dtype: D;
}

/** An argument of an elementwise function: a lazy array, a scalar, or anything else that `asarray` takes. */
export type Operand = Typed | Nested | StridedArray<TypedArray | readonly number[]>;

/** `T`, which the compiler is to take as an `Allowed` without working it out. */
type Within<Allowed, T> = T extends infer Known extends Allowed ? Known : never;

/** What is one level inside a list or an ndarray. `Leaf` goes five levels down. */
type Inner<T> = T extends readonly (infer Item)[] ? Item : T extends { readonly data: infer Data } ? Data : T;
type Leaf<T> = Inner<Inner<Inner<Inner<Inner<T>>>>>;

type DTypeOfLeaf<T> = T extends TypedArray
  ? DTypeOfData<T>
  : T extends boolean
    ? "bool"
    : T extends bigint
      ? "int64"
      : T extends Date
        ? "datetime64[ms]"
        : T extends number | WeakFloat
          ? "float64"
          : DType;

/** The dtype that `asarray` gives to data. */
export type DTypeFor<T> = Within<
  DType,
  T extends Typed ? T["dtype"] : [Leaf<T>] extends [never] ? "float64" : DTypeOfLeaf<Leaf<T>>
>;

/** The kinds of scalar that have no dtype of their own. */
type Weak = "whole number" | "bigint" | "fraction";
/** What an operand counts as in promotion. */
type Key = DType | Weak;

/** The `Key` of an operand. Only a literal shows whether a number is whole, so any other may be either. */
export type KeyOf<T> = Within<
  Key,
  T extends number
    ? number extends T
      ? "whole number" | "fraction"
      : `${T}` extends `${bigint}`
        ? "whole number"
        : "fraction"
    : T extends bigint
      ? "bigint"
      : T extends WeakFloat
        ? "fraction"
        : DTypeFor<T>
>;

/** The dtypes that each dtype can be cast to without loss, narrowest first. */
interface Wider {
  bool: [
    "bool",
    "int8",
    "uint8",
    "int16",
    "uint16",
    "int32",
    "uint32",
    "int64",
    "uint64",
    "float32",
    "float64",
  ];
  int8: ["int8", "int16", "int32", "int64", "float32", "float64"];
  int16: ["int16", "int32", "int64", "float32", "float64"];
  int32: ["int32", "int64", "float64"];
  int64: ["int64", "float64"];
  uint8: ["uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"];
  uint16: ["uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"];
  uint32: ["uint32", "int64", "uint64", "float64"];
  uint64: ["uint64", "float64"];
  float32: ["float32", "float64"];
  float64: ["float64"];
}

type FirstIn<List, Allowed> = List extends [infer Head, ...infer Tail]
  ? Head extends Allowed
    ? Head
    : FirstIn<Tail, Allowed>
  : never;
/** The dtype of a result made from an array of `D` and a scalar of the kind `W`. */
type WithWeak<D, W> = W extends "fraction"
  ? D extends FloatDType | TimeDType
    ? D
    : "float64"
  : D extends "bool"
    ? "int64"
    : D;
type BothTimes<A, B> = A extends B ? A : A | B extends TimedeltaDType ? TimedeltaDType : DatetimeDType;

/** The dtype that holds the values of two operands: `Operands.commonDType`. */
type Join<A, B> = A extends Weak
  ? B extends Weak
    ? [A, B] extends ["bigint", "bigint"]
      ? "int64"
      : "float64"
    : WithWeak<B, A>
  : B extends Weak
    ? WithWeak<A, B>
    : A extends keyof Wider
      ? B extends keyof Wider
        ? FirstIn<Wider[A], Wider[B][number]>
        : B
      : B extends keyof Wider
        ? A
        : BothTimes<A, B>;

type NoBool<D> = D extends "bool" ? "int8" : D;
type FloatFor<D> = D extends "bool" | "int8" | "uint8" | "int16" | "uint16" | "float32"
  ? "float32"
  : "float64";
type Ratio<D, B> = D extends FloatDType
  ? D
  : D extends TimeDType
    ? B extends TimeDType
      ? "float64"
      : D
    : "float64";

/** For each rule, the dtype of the result for operands `A` and `B`. A function of one operand has it as both. */
interface Rules<A, B> {
  common: Join<A, B>;
  /** For functions that have no loop for booleans. */
  integral: NoBool<Join<A, B>>;
  /** For functions that have loops for floats only. */
  floating: [Extract<A | B, Weak>] extends [never] ? Join<FloatFor<A>, FloatFor<B>> : FloatFor<Join<A, B>>;
  difference: B extends DatetimeDType ? TimedeltaDType : Join<A, B>;
  quotient: Ratio<Join<A, B>, B>;
  floorQuotient: B extends TimedeltaDType ? "int64" : NoBool<Join<A, B>>;
  rounded: A extends "bool" ? "float32" : Join<A, B>;
  bool: "bool";
}

export type Rule = keyof Rules<never, never>;
type Tables = { [R in Rule]: { [A in Key]: { [B in Key]: Rules<A, B>[R] } } };

/** The dtype of an elementwise function's result. */
export type Result<R extends Rule, A extends Key, B extends Key = A> = Within<DType, Tables[R][A][B]>;

type Sums = {
  [D in DType]: D extends "bool" | SignedDType ? "int64" : D extends UnsignedDType ? "uint64" : D;
};
type Means = { [D in DType]: D extends "bool" | IntegerDType ? "float64" : D };
/** The dtype of a sum: `sumDType`. */
export type SumOf<D extends DType> = Sums[D];
/** The dtype of a mean: `meanDType`. */
export type MeanOf<D extends DType> = Means[D];

/** The dtype that holds the values of two arrays. */
export type Common<A, B> = Result<"common", DTypeFor<A>, DTypeFor<B>>;

type JoinAll<Items, Joined extends DType> = Items extends readonly [infer Head, ...infer Tail]
  ? JoinAll<Tail, Result<"common", Joined, DTypeFor<Head>>>
  : Items extends readonly []
    ? Joined
    : Items extends readonly (infer Item)[]
      ? Result<"common", Result<"common", Joined, DTypeFor<Item>>, DTypeFor<Item>>
      : never;

/** The dtype that holds the values of a list of arrays. */
export type CommonOf<Items extends readonly unknown[]> = Within<
  DType,
  Items extends readonly [infer Head, ...infer Tail]
    ? JoinAll<Tail, DTypeFor<Head>>
    : Common<Items[number], Items[number]>
>;

/** A list of arrays with the same dtypes as those of another. */
export type ArraysLike<Arrays extends readonly Typed[]> = {
  -readonly [Place in keyof Arrays]: LazyArray<Arrays[Place]["dtype"]>;
};
