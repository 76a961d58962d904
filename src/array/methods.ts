// The methods of `LazyArray`, each of which calls a function of api/, io/ or display/.
/* eslint-disable @typescript-eslint/no-unsafe-class-instance-assignment -- In these methods, `this` is a LazyArray. */
import { inspect, type InspectOptions } from "node:util";

import * as api from "./api/index.js";

import type { Shape } from "../core/boxes.js";
import { publicMethods, variadic } from "../core/calls.js";
import { checkDType, type DataOf, type DType, type ScalarOf } from "../core/dtypes.js";
import { TilewiseError } from "../core/errors.js";
import type { NdArray } from "../core/ndarrays.js";
import type { Delayed } from "../delayed/delayed.js";
import { inspected, jupyterDisplay, type MediaBundle } from "../display/notebook.js";
import type { Picture } from "../display/picture.js";
import {
  dependenciesOf,
  describeLazy,
  Lazy,
  type LazyDescription,
  lazyKind,
  type LazyKind,
} from "../graph/lazy.js";
import type { RunOptions } from "../scheduler/options.js";
import type { WriteResult } from "../tiledb/writing/staged-write.js";
import type { MapBlocksOptions, ReturnedBlock } from "./api/compositions/block-calls.js";
import type { MapOverlapOptions } from "./api/compositions/halos.js";
import type { OperationName, RuleOf } from "./api/compositions/operations.js";
import type { AccumulateOptions, ReduceOptions, SpreadOptions } from "./api/compositions/reductions.js";
import { assign } from "./api/subscripts/assign.js";
import type { Index } from "./api/subscripts/parse.js";
import { pickCells, slice } from "./api/subscripts/slice.js";
import type { CastOptions, ReshapeOptions, ShapeLike } from "./api/support/arguments.js";
import { asDeclared, ofDType } from "./api/support/results.js";
import type { Chunks } from "./chunk-choice.js";
import { arrayCard, arrayText } from "./display/array-card.js";
import { explain, visualizeArray } from "./display/plans.js";
import { previewArray } from "./display/preview.js";
import { computeArray, computeItem, computeNested } from "./io/computing.js";
import { computeChunkSizes, persist } from "./io/persist.js";
import { toDelayed } from "./io/to-delayed.js";
import { toTileDB, type WriteOptions, type WriteTarget } from "./io/to-tiledb.js";
import { LazyArray, type PersistedArray } from "./lazy-array.js";
import { arrayKind } from "./lowering.js";
import type { DTypeFor, KeyOf, MeanOf, Operand, Result, SumOf } from "./result-types.js";
import type { BlockInfo } from "./run/user-blocks.js";
import { delayedInside, serializeArray } from "./serialization.js";

/** What `toArray` gives: a scalar for no axes, else lists as deep as the array has axes. */
export type NestedCells<T> = T | NestedCells<T>[];

/** Whether a list of whole numbers was given as separate arguments, as NumPy's methods allow. */
const areSpread = (given: readonly unknown[]): boolean =>
  given.length > 0 && given.every((item) => typeof item === "number" || typeof item === "bigint");

/** Calls an elementwise function, whose signature the compiler cannot evaluate while the array's dtype is generic. */
function callElementwise(name: OperationName, ...operands: Operand[]): LazyArray {
  return (api[name] as (...operands: Operand[]) => LazyArray)(...operands);
}

/** Calls a function that checks its own arguments, with those that a variadic method was given. */
function callWith<D extends DType>(
  call: (x: LazyArray<D>, ...rest: never[]) => LazyArray<D>,
  x: LazyArray<D>,
  given: readonly unknown[],
): LazyArray<D> {
  return call(x, ...((areSpread(given) ? [given] : given) as never[]));
}

/** The methods that `LazyArray` gets. This class has no instances: `this` is always a `LazyArray`. */
export abstract class ArrayMethods<out D extends DType> extends Lazy<NdArray<DataOf<D>>> {
  // `LazyArray` defines these. With them, `this` has every member of one.
  abstract readonly shape: Shape;
  abstract readonly dtype: D;
  abstract readonly ndim: number;
  abstract readonly size: number;
  abstract readonly nbytes: number;
  abstract readonly chunks: number[][];

  /** @internal */
  get [lazyKind](): LazyKind {
    return arrayKind;
  }

  /** @internal */
  [describeLazy](): LazyDescription {
    return { reviver: "array", data: serializeArray(this) };
  }

  /** @internal */
  [dependenciesOf](): readonly Lazy[] {
    return delayedInside(this);
  }

  /** The array with its axes reversed. */
  get T(): LazyArray<D> {
    return api.permuteDims<D>(this);
  }

  /** The array with its last two axes swapped. */
  get mT(): LazyArray<D> {
    return api.matrixTranspose<D>(this);
  }

  /** Whether the array has this dtype. It narrows the array's type. */
  is<Wanted extends DType>(dtype: Wanted): this is LazyArray<Wanted> {
    return this.dtype === checkDType("is", dtype);
  }

  add<const B extends Operand>(other: B): LazyArray<Result<RuleOf<"add">, D, KeyOf<B>>> {
    return asDeclared(callElementwise("add", this, other));
  }

  sub<const B extends Operand>(other: B): LazyArray<Result<RuleOf<"subtract">, D, KeyOf<B>>> {
    return asDeclared(callElementwise("subtract", this, other));
  }

  mul<const B extends Operand>(other: B): LazyArray<Result<RuleOf<"multiply">, D, KeyOf<B>>> {
    return asDeclared(callElementwise("multiply", this, other));
  }

  div<const B extends Operand>(other: B): LazyArray<Result<RuleOf<"divide">, D, KeyOf<B>>> {
    return asDeclared(callElementwise("divide", this, other));
  }

  pow<const B extends Operand>(other: B): LazyArray<Result<RuleOf<"pow">, D, KeyOf<B>>> {
    return asDeclared(callElementwise("pow", this, other));
  }

  mod<const B extends Operand>(other: B): LazyArray<Result<RuleOf<"remainder">, D, KeyOf<B>>> {
    return asDeclared(callElementwise("remainder", this, other));
  }

  neg(): LazyArray<D> {
    return ofDType(this.dtype, callElementwise("negative", this));
  }

  abs(): LazyArray<D> {
    return ofDType(this.dtype, callElementwise("abs", this));
  }

  sqrt(): LazyArray<Result<RuleOf<"sqrt">, D>> {
    return asDeclared(callElementwise("sqrt", this));
  }

  exp(): LazyArray<Result<RuleOf<"exp">, D>> {
    return asDeclared(callElementwise("exp", this));
  }

  log(): LazyArray<Result<RuleOf<"log">, D>> {
    return asDeclared(callElementwise("log", this));
  }

  gt(other: Operand): LazyArray<"bool"> {
    return api.greater(this, other);
  }

  ge(other: Operand): LazyArray<"bool"> {
    return api.greaterEqual(this, other);
  }

  lt(other: Operand): LazyArray<"bool"> {
    return api.less(this, other);
  }

  le(other: Operand): LazyArray<"bool"> {
    return api.lessEqual(this, other);
  }

  eq(other: Operand): LazyArray<"bool"> {
    return api.equal(this, other);
  }

  ne(other: Operand): LazyArray<"bool"> {
    return api.notEqual(this, other);
  }

  and(other: Operand): LazyArray<"bool"> {
    return api.logicalAnd(this, other);
  }

  or(other: Operand): LazyArray<"bool"> {
    return api.logicalOr(this, other);
  }

  not(): LazyArray<"bool"> {
    return api.logicalNot(this);
  }

  matmul<const B extends Operand>(other: B): LazyArray<Result<"common", D, DTypeFor<B>>> {
    return asDeclared((api.matmul as (x: LazyArray, y: Operand) => LazyArray)(this, other));
  }

  astype<To extends DType>(dtype: To, options?: CastOptions): LazyArray<To> {
    return api.astype(this, dtype, options);
  }

  sum<To extends DType = SumOf<D>>(options?: AccumulateOptions<To>): LazyArray<NoInfer<To>> {
    return api.sum<D, To>(this, options);
  }

  prod<To extends DType = SumOf<D>>(options?: AccumulateOptions<To>): LazyArray<NoInfer<To>> {
    return api.prod<D, To>(this, options);
  }

  mean<To extends DType = MeanOf<D>>(options?: AccumulateOptions<To>): LazyArray<NoInfer<To>> {
    return api.mean<D, To>(this, options);
  }

  var(options?: SpreadOptions): LazyArray<MeanOf<D>> {
    return api.var<D>(this, options);
  }

  std(options?: SpreadOptions): LazyArray<MeanOf<D>> {
    return api.std<D>(this, options);
  }

  min(options?: ReduceOptions): LazyArray<D> {
    return api.min<D>(this, options);
  }

  max(options?: ReduceOptions): LazyArray<D> {
    return api.max<D>(this, options);
  }

  argmin(options?: ReduceOptions): LazyArray<"int64"> {
    return api.argmin(this, options);
  }

  argmax(options?: ReduceOptions): LazyArray<"int64"> {
    return api.argmax(this, options);
  }

  any(options?: ReduceOptions): LazyArray<"bool"> {
    return api.any(this, options);
  }

  all(options?: ReduceOptions): LazyArray<"bool"> {
    return api.all(this, options);
  }

  /** NumPy's indexing: `x.slice("1:, ::2, 3")` is `x[1:, ::2, 3]`. */
  slice(...indices: Index[]): LazyArray<D> {
    return slice(this, indices);
  }

  /** Indexing by integers only: `x.at(0, 10)` is `x[0, 10]`. */
  at(...indices: (number | bigint)[]): LazyArray<D> {
    return pickCells(this, indices);
  }

  /** A copy with the cells at an index replaced: `x[index] = value`. */
  with(...indicesAndValue: [Index | readonly Index[], Operand] | [...Index[], Operand]): LazyArray<D> {
    return assign<D>(this, ...indicesAndValue);
  }

  /** The same cells in row-major order. One length may be -1. */
  reshape(...lengths: [first: number, ...rest: number[]]): LazyArray<D>;
  reshape(shape: ShapeLike, options?: ReshapeOptions): LazyArray<D>;
  reshape(...given: unknown[]): LazyArray<D> {
    return callWith<D>(api.reshape, this, given);
  }

  /** The array with its axes in the given order, or else reversed. */
  transpose(...axes: number[]): LazyArray<D>;
  transpose(axes?: readonly number[]): LazyArray<D>;
  transpose(...given: unknown[]): LazyArray<D> {
    return callWith<D>(api.permuteDims, this, given);
  }

  /** The same values in other chunks. It moves no data. */
  rechunk(chunks: Chunks): LazyArray<D> {
    return api.rechunk<D>(this, chunks);
  }

  /** Calls a function on a copy of each block, in parallel. */
  mapBlocks<To extends DType = D>(
    task: (block: NdArray<DataOf<D>>, info: BlockInfo) => ReturnedBlock<NoInfer<To>>,
    options?: MapBlocksOptions<To>,
  ): LazyArray<NoInfer<To>> {
    return api.mapBlocks<[LazyArray<D>], To>(task, [this], options);
  }

  /** Calls a function on a copy of each block, with a halo of its neighbours' cells. */
  mapOverlap<To extends DType = D>(
    task: (block: NdArray<DataOf<D>>, info: BlockInfo) => ReturnedBlock<NoInfer<To>>,
    options: MapOverlapOptions<To>,
  ): LazyArray<NoInfer<To>> {
    return api.mapOverlap<[LazyArray<D>], To>(task, [this], options);
  }

  /** An equal array whose shape is known. It computes only what that takes. */
  async computeChunkSizes(options?: RunOptions): Promise<LazyArray<D>> {
    return computeChunkSizes(this, options);
  }

  /** The array's blocks, in row-major order. */
  toDelayed(): Delayed<NdArray<DataOf<D>>>[] {
    return toDelayed(this);
  }

  /** Computes the array and keeps it, on disk where the memory limit requires, for later computations. */
  async persist(options?: RunOptions): Promise<PersistedArray<D>> {
    return persist(this, options);
  }

  /** All the cells, as a contiguous row-major ndarray. */
  async compute(options?: RunOptions): Promise<NdArray<DataOf<D>>> {
    return computeArray("compute", this, options);
  }

  /** The value of an array that has one cell. */
  async item(options?: RunOptions): Promise<ScalarOf<D>> {
    return computeItem(this, options);
  }

  /** All the cells, as nested JavaScript arrays. */
  async toArray(options?: RunOptions): Promise<NestedCells<ScalarOf<D>>> {
    return computeNested(this, options);
  }

  /** Writes the array to TileDB, all or nothing. */
  toTileDB(
    target: WriteTarget,
    options: WriteOptions & { readonly compute: false },
  ): Promise<Delayed<WriteResult>>;
  toTileDB(target: WriteTarget, options?: WriteOptions & { readonly compute?: true }): Promise<WriteResult>;
  toTileDB(target: WriteTarget, options?: WriteOptions): Promise<WriteResult | Delayed<WriteResult>>;
  async toTileDB(target: WriteTarget, options?: WriteOptions): Promise<WriteResult | Delayed<WriteResult>> {
    return toTileDB(this, target, options);
  }

  /** The optimised plan, the bytes it will read and the memory it should need. Nothing is computed. */
  explain(options?: RunOptions): string {
    return explain(this, options);
  }

  /** The plan as SVG, which is also written to `file`. With `optimize: false`, the expression as it was written. */
  visualize(options?: RunOptions): Promise<string>;
  visualize(file: string | URL | undefined, options?: RunOptions): Promise<string>;
  async visualize(file?: string | URL | RunOptions, options?: RunOptions): Promise<string> {
    return visualizeArray(this, file, options);
  }

  /** A heat map of a 2-d array or a line for a 1-d one, from one pass over it. It is also written to `file`, as SVG. */
  preview(options?: RunOptions): Promise<Picture>;
  preview(file: string | URL | undefined, options?: RunOptions): Promise<Picture>;
  async preview(file?: string | URL | RunOptions, options?: RunOptions): Promise<Picture> {
    return previewArray(this, file, options);
  }

  override toString(): string {
    return arrayText(this);
  }

  /** @internal */
  [inspect.custom](depth: number, options: InspectOptions): string {
    return inspected(this, depth, options);
  }

  /** @internal */
  [jupyterDisplay](): MediaBundle {
    return arrayCard(this);
  }

  /** @internal Refuses JavaScript's operators. Otherwise `x + 1` would quietly give text, and `x > 0` false. */
  [Symbol.toPrimitive](hint: string): string {
    if (hint === "string") return this.toString();
    throw new TilewiseError(
      "INVALID_ARGUMENT",
      "tilewise",
      "JavaScript's operators do not work on a lazy array",
      {
        remedy: "Use its methods, such as x.add(1) or x.gt(0), or get its value with await x.item().",
      },
    );
  }
}

/** Puts the methods on `LazyArray`'s prototype. Whatever hands arrays to users' code calls this first. */
export function installArrayMethods(): void {
  if (Object.hasOwn(LazyArray.prototype, lazyKind)) return;
  for (const key of Reflect.ownKeys(ArrayMethods.prototype)) {
    const member = Object.getOwnPropertyDescriptor(ArrayMethods.prototype, key);
    if (member && key !== "constructor") Object.defineProperty(LazyArray.prototype, key, member);
  }
  publicMethods(LazyArray, {
    at: variadic,
    reshape: variadic,
    transpose: variadic,
    slice: { ...variadic, thirdMayBeList: true },
    with: { ...variadic, thirdMayBeList: true },
  });
}
