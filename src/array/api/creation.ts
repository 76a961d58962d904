import { publicFunction } from "../../core/calls.js";
import { checkDType, type DType } from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { checkShape } from "../../core/ndarrays.js";
import { checkOptions } from "../../core/options.js";
import { defaultDType, isScalar, type Scalar } from "../../core/scalars.js";
import { checkChunks, type Chunks } from "../chunk-choice.js";
import { arrayFunction } from "../deferred/lifting.js";
import { constant } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { LazyArray, nodeOf } from "../lazy-array.js";
import type { DTypeFor } from "../result-types.js";
import { derived } from "./arguments.js";
import { toLazyArray } from "./asarray.js";

export interface CreationOptions<D extends DType = DType> {
  readonly dtype?: D | undefined;
  readonly chunks?: Chunks | undefined;
}

export type ShapeLike = number | readonly number[];

/** Checks the options that every creation function has, and wraps the node that `make` gives for the dtype. */
export function create<D extends DType>(
  operation: string,
  options: CreationOptions | undefined,
  otherwise: DType,
  make: (dtype: DType) => Node,
): LazyArray<D> {
  const { dtype = otherwise, chunks } = checkOptions(operation, options, ["dtype", "chunks"]);
  const node = make(checkDType(operation, dtype));
  return new LazyArray(node, checkChunks(operation, chunks, node.shape, node.dtype));
}

function filled<D extends DType>(
  operation: string,
  shape: ShapeLike,
  value: Scalar,
  options: CreationOptions | undefined,
): LazyArray<D> {
  const lengths = checkShape(operation, shape);
  if (!isScalar(value)) throw invalid(operation, "the value", "a number, bigint, boolean or Date", value);
  return create(operation, options, defaultDType(value), (dtype) =>
    constant(operation, value, dtype, lengths),
  );
}

export const zeros = publicFunction(
  "zeros",
  <D extends DType = "float64">(shape: ShapeLike, options?: CreationOptions<D>): LazyArray<NoInfer<D>> =>
    filled("zeros", shape, 0, options),
);

export const ones = publicFunction(
  "ones",
  <D extends DType = "float64">(shape: ShapeLike, options?: CreationOptions<D>): LazyArray<NoInfer<D>> =>
    filled("ones", shape, 1, options),
);

export const full = publicFunction(
  "full",
  <T extends Scalar, D extends DType = DTypeFor<T>>(
    shape: ShapeLike,
    value: T,
    options?: CreationOptions<D>,
  ): LazyArray<NoInfer<D>> => filled("full", shape, value, options),
);

/** @differs Its cells are zeros. */
export const empty = publicFunction(
  "empty",
  <D extends DType = "float64">(shape: ShapeLike, options?: CreationOptions<D>): LazyArray<NoInfer<D>> =>
    filled("empty", shape, 0, options),
);

function filledLike(
  operation: string,
  x: unknown,
  value: Scalar,
  options: CreationOptions | undefined,
): LazyArray<never> {
  const [model, given] = [toLazyArray(operation, x), checkOptions(operation, options, ["dtype", "chunks"])];
  const array = filled<never>(operation, model.shape, value, { ...given, dtype: given.dtype ?? model.dtype });
  return given.chunks === undefined ? derived(nodeOf(array), model) : array;
}

type Imitating<Rest extends unknown[] = []> = <D extends DType, To extends DType = D>(
  x: LazyArray<D>,
  ...rest: [...Rest, options?: CreationOptions<To>]
) => LazyArray<NoInfer<To>>;

const imitating = (name: string, value: number): Imitating =>
  arrayFunction(name, (x: unknown, options?: CreationOptions) => filledLike(name, x, value, options));

export const zerosLike = imitating("zerosLike", 0);
export const onesLike = imitating("onesLike", 1);
/** @differs Its cells are zeros. */
export const emptyLike = imitating("emptyLike", 0);
export const fullLike: Imitating<[value: Scalar]> = arrayFunction(
  "fullLike",
  (x: unknown, value: Scalar, options?: CreationOptions) => filledLike("fullLike", x, value, options),
);
