// The methods here only forward to the functions in api/ and io/, which import this file in their turn.
// The cycle is harmless, since neither side uses the other until it is called.
import { setTimeout as delay } from "node:timers/promises";
import { inspect, type InspectOptions } from "node:util";

import type { Shape } from "../core/boxes.js";
import { constructionError, publicMethods, variadic } from "../core/calls.js";
import { checkDType, type DataOf, type DType, itemSize, type ScalarOf } from "../core/dtypes.js";
import { TilewiseError } from "../core/errors.js";
import type { Grid } from "../core/grid.js";
import { isList, isPlainObject, product } from "../core/lists.js";
import { checkCellCount, type NdArray } from "../core/ndarrays.js";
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
import { isAnyPlanPaused } from "../graph/pacer.js";
import { releaseAll } from "../graph/task.js";
import type { RunOptions } from "../scheduler/options.js";
import type { WriteResult } from "../tiledb/writing/staged-write.js";
import { assign } from "./api/assigning.js";
import { mapBlocks, type MapBlocksOptions, type ReturnedBlock } from "./api/blocks.js";
import { astype, type CastOptions } from "./api/casting.js";
import type { ShapeLike } from "./api/creation.js";
import { toDelayed } from "./api/delayed-blocks.js";
import { pickCells, slice } from "./api/indexing.js";
import type { Index } from "./api/indices.js";
import { matmul } from "./api/linear-algebra.js";
import { matrixTranspose, permuteDims, rechunk, reshape, type ReshapeOptions } from "./api/manipulation.js";
import { mapOverlap, type MapOverlapOptions } from "./api/overlap.js";
import type { AccumulateOptions, ReduceOptions, SpreadOptions } from "./api/statistics.js";
import type { Chunks } from "./chunk-choice.js";
import { lengthsOfChunks } from "./chunking.js";
import { arrayCard, arrayText } from "./display/array-card.js";
import { explain, visualizeArray } from "./display/plans.js";
import { previewArray } from "./display/preview.js";
import { type Node, unknownLength } from "./expr/nodes.js";
import { computeArray, computeItem, computeNested } from "./io/computing.js";
import { computeChunkSizes, persist } from "./io/persist.js";
import { toTileDB, type WriteOptions, type WriteTarget } from "./io/to-tiledb.js";
import { arrayKind } from "./lowering.js";
import type { DTypeFor, KeyOf, MeanOf, Operand, Result, SumOf } from "./result-types.js";
import type { BlockInfo } from "./run/user-blocks.js";
import { delayedInside, serializeArray } from "./serialization.js";
import * as elementwise from "./api/elementwise.js";
import * as statistics from "./api/statistics.js";

/** What `toArray` gives: a scalar for no axes, else lists as deep as the array has axes. */
export type NestedCells<T> = T | NestedCells<T>[];

interface Parts {
  readonly node: Node;
  readonly chunking: Grid;
}

// Kept out of the objects, where a key inside a source could be logged by accident.
const parts = new WeakMap<object, Parts>();

function partsOf(array: LazyArray): Parts {
  const found = parts.get(array);
  if (found) return found;
  throw new TilewiseError("INVALID_ARGUMENT", "tilewise", "it was given a copy or a proxy of a lazy array", {
    remedy: "Pass the array itself: it never changes.",
  });
}

/** An array's node, which may have axes of `unknownLength`. */
export const expressionOf = (array: LazyArray): Node => partsOf(array).node;
export const hasKnownShape = (array: LazyArray): boolean =>
  !expressionOf(array).shape.includes(unknownLength);

export function unknownLengthError(operation: string): TilewiseError {
  return new TilewiseError(
    "SHAPE_MISMATCH",
    operation,
    "it needs the array's shape, and a length depends on the data",
    {
      remedy: "Use await x.computeChunkSizes() first.",
    },
  );
}

export function nodeOf(array: LazyArray): Node {
  if (!hasKnownShape(array)) throw unknownLengthError("tilewise");
  return expressionOf(array);
}

export const chunkGridOf = (array: LazyArray): Grid => partsOf(array).chunking;

/** Unknown lengths are null, but are typed as numbers: the rare array that has one would burden every other use. */
const orNull = (length: number): number => (length === unknownLength ? null : length) as number;

/** A method states its result's dtype itself, which spares the compiler from proving it for every dtype. */
const forward = (call: unknown, ...operands: unknown[]): LazyArray<never> =>
  (call as (...values: unknown[]) => LazyArray<never>)(...operands);

/** Whether a list of whole numbers was given as separate arguments, as NumPy's methods allow. */
const areSpread = (given: readonly unknown[]): boolean =>
  given.length > 0 && given.every((item) => typeof item === "number" || typeof item === "bigint");

/** An array that is computed only when its values are asked for. It never changes. */
export class LazyArray<out D extends DType = DType> extends Lazy<NdArray<DataOf<D>>> {
  /** A length is null if it depends on the data, as after a mask. */
  readonly shape: Shape;
  readonly dtype: D;

  static {
    publicMethods(this, {
      at: variadic,
      reshape: variadic,
      transpose: variadic,
      slice: { ...variadic, thirdMayBeList: true },
      with: { ...variadic, thirdMayBeList: true },
    });
  }

  /** @internal */
  constructor(node: Node, chunking: Grid) {
    super();
    if (!isPlainObject(node) || !("kind" in node) || !isList(chunking))
      throw constructionError("LazyArray", "asarray");
    this.shape = Object.freeze(checkCellCount("tilewise", node.shape).map(orNull));
    this.dtype = node.dtype as D;
    parts.set(this, { node, chunking });
    Object.freeze(this);
  }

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

  get ndim(): number {
    return this.shape.length;
  }

  /** The number of cells; null if that depends on the data. */
  get size(): number {
    return orNull(hasKnownShape(this) ? product(this.shape) : unknownLength);
  }

  get nbytes(): number {
    return hasKnownShape(this) ? this.size * itemSize(this.dtype) : this.size;
  }

  /** For each axis, the lengths of the blocks that a user's function would see. */
  get chunks(): number[][] {
    return lengthsOfChunks("chunks", chunkGridOf(this)).map((lengths) => lengths.map(orNull));
  }

  /** The array with its axes reversed. */
  get T(): LazyArray<D> {
    return permuteDims(this);
  }

  /** The array with its last two axes swapped. */
  get mT(): LazyArray<D> {
    return matrixTranspose(this);
  }

  /** Whether the array has this dtype. It narrows the array's type. */
  is<Wanted extends DType>(dtype: Wanted): this is LazyArray<Wanted> {
    return this.dtype === checkDType("is", dtype);
  }

  add<const B extends Operand>(other: B): LazyArray<Result<"common", D, KeyOf<B>>> {
    return forward(elementwise.add, this, other);
  }

  sub<const B extends Operand>(other: B): LazyArray<Result<"difference", D, KeyOf<B>>> {
    return forward(elementwise.subtract, this, other);
  }

  mul<const B extends Operand>(other: B): LazyArray<Result<"common", D, KeyOf<B>>> {
    return forward(elementwise.multiply, this, other);
  }

  div<const B extends Operand>(other: B): LazyArray<Result<"quotient", D, KeyOf<B>>> {
    return forward(elementwise.divide, this, other);
  }

  pow<const B extends Operand>(other: B): LazyArray<Result<"integral", D, KeyOf<B>>> {
    return forward(elementwise.pow, this, other);
  }

  mod<const B extends Operand>(other: B): LazyArray<Result<"integral", D, KeyOf<B>>> {
    return forward(elementwise.remainder, this, other);
  }

  neg(): LazyArray<D> {
    return forward(elementwise.negative, this);
  }

  abs(): LazyArray<D> {
    return forward(elementwise.abs, this);
  }

  sqrt(): LazyArray<Result<"floating", D>> {
    return forward(elementwise.sqrt, this);
  }

  exp(): LazyArray<Result<"floating", D>> {
    return forward(elementwise.exp, this);
  }

  log(): LazyArray<Result<"floating", D>> {
    return forward(elementwise.log, this);
  }

  gt(other: Operand): LazyArray<"bool"> {
    return elementwise.greater(this, other);
  }

  ge(other: Operand): LazyArray<"bool"> {
    return elementwise.greaterEqual(this, other);
  }

  lt(other: Operand): LazyArray<"bool"> {
    return elementwise.less(this, other);
  }

  le(other: Operand): LazyArray<"bool"> {
    return elementwise.lessEqual(this, other);
  }

  eq(other: Operand): LazyArray<"bool"> {
    return elementwise.equal(this, other);
  }

  ne(other: Operand): LazyArray<"bool"> {
    return elementwise.notEqual(this, other);
  }

  and(other: Operand): LazyArray<"bool"> {
    return elementwise.logicalAnd(this, other);
  }

  or(other: Operand): LazyArray<"bool"> {
    return elementwise.logicalOr(this, other);
  }

  not(): LazyArray<"bool"> {
    return elementwise.logicalNot(this);
  }

  matmul<const B extends Operand>(other: B): LazyArray<Result<"common", D, DTypeFor<B>>> {
    return forward(matmul, this, other);
  }

  astype<To extends DType>(dtype: To, options?: CastOptions): LazyArray<To> {
    return astype(this, dtype, options);
  }

  sum<To extends DType = SumOf<D>>(options?: AccumulateOptions<To>): LazyArray<NoInfer<To>> {
    return statistics.sum<D, To>(this, options);
  }

  prod<To extends DType = SumOf<D>>(options?: AccumulateOptions<To>): LazyArray<NoInfer<To>> {
    return statistics.prod<D, To>(this, options);
  }

  mean<To extends DType = MeanOf<D>>(options?: AccumulateOptions<To>): LazyArray<NoInfer<To>> {
    return statistics.mean<D, To>(this, options);
  }

  var(options?: SpreadOptions): LazyArray<MeanOf<D>> {
    return statistics.variance<D>(this, options);
  }

  std(options?: SpreadOptions): LazyArray<MeanOf<D>> {
    return statistics.std<D>(this, options);
  }

  min(options?: ReduceOptions): LazyArray<D> {
    return statistics.min<D>(this, options);
  }

  max(options?: ReduceOptions): LazyArray<D> {
    return statistics.max<D>(this, options);
  }

  argmin(options?: ReduceOptions): LazyArray<"int64"> {
    return statistics.argmin(this, options);
  }

  argmax(options?: ReduceOptions): LazyArray<"int64"> {
    return statistics.argmax(this, options);
  }

  any(options?: ReduceOptions): LazyArray<"bool"> {
    return statistics.any(this, options);
  }

  all(options?: ReduceOptions): LazyArray<"bool"> {
    return statistics.all(this, options);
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
    return forward(assign, this, ...indicesAndValue);
  }

  /** The same cells in row-major order. One length may be -1. */
  reshape(...lengths: [first: number, ...rest: number[]]): LazyArray<D>;
  reshape(shape: ShapeLike, options?: ReshapeOptions): LazyArray<D>;
  reshape(...given: unknown[]): LazyArray<D> {
    return forward(reshape, this, ...(areSpread(given) ? [given] : given));
  }

  /** The array with its axes in the given order, or else reversed. */
  transpose(...axes: number[]): LazyArray<D>;
  transpose(axes?: readonly number[]): LazyArray<D>;
  transpose(...given: unknown[]): LazyArray<D> {
    return forward(permuteDims, this, ...(areSpread(given) ? [given] : given));
  }

  /** The same values in other chunks. It moves no data. */
  rechunk(chunks: Chunks): LazyArray<D> {
    return rechunk(this, chunks);
  }

  /** Calls a function on a copy of each block, in parallel. */
  mapBlocks<To extends DType = D>(
    task: (block: NdArray<DataOf<D>>, info: BlockInfo) => ReturnedBlock<NoInfer<To>>,
    options?: MapBlocksOptions<To>,
  ): LazyArray<NoInfer<To>> {
    return forward(mapBlocks, task, [this], options);
  }

  /** Calls a function on a copy of each block, with a halo of its neighbours' cells. */
  mapOverlap<To extends DType = D>(
    task: (block: NdArray<DataOf<D>>, info: BlockInfo) => ReturnedBlock<NoInfer<To>>,
    options: MapOverlapOptions<To>,
  ): LazyArray<NoInfer<To>> {
    return forward(mapOverlap, task, [this], options);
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

  /** @internal Without this, `x + 1` would quietly give text, and `x > 0` false. */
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

/** An array whose cells have been computed. They last until it is released or collected. */
export class PersistedArray<out D extends DType = DType> extends LazyArray<D> {
  static {
    publicMethods(this);
  }

  /** Frees the cells. Computations that have started go on; later ones that need the cells fail. */
  async release(): Promise<void> {
    const node = nodeOf(this);
    while (isAnyPlanPaused()) await delay(1);
    if (node.kind === "persisted") releaseAll(node.store.blocks);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.release();
  }
}
