// A lazy array's state: a node, and a grid of chunks.
//
// Every array function imports this file, so it imports none of them. The methods, which call those functions, are in
// methods.ts. They join the class's type here, and `installArrayMethods` puts them on its prototype.
import { setTimeout as delay } from "node:timers/promises";

import type { Shape } from "../core/boxes.js";
import { constructionError, publicMethods } from "../core/calls.js";
import { type DataOf, type DType, itemSize } from "../core/dtypes.js";
import { TilewiseError } from "../core/errors.js";
import type { Grid } from "../core/grid.js";
import { isList, isPlainObject, product } from "../core/lists.js";
import { checkCellCount, type NdArray } from "../core/ndarrays.js";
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
import { lengthsOfChunks } from "./chunk-grids.js";
import { type Node, unknownLength } from "./expr/nodes.js";
import type { ArrayMethods } from "./methods.js";

interface State {
  readonly node: Node;
  readonly chunkGrid: Grid;
}

/** Each array's state. It is not on the array itself, where a key inside a source could be logged by accident. */
const states = new WeakMap<object, State>();

function stateOf(array: LazyArray): State {
  const found = states.get(array);
  if (found) return found;
  throw new TilewiseError("INVALID_ARGUMENT", "tilewise", "it was given a copy or a proxy of a lazy array", {
    remedy: "Pass the array itself: it never changes.",
  });
}

/** An array's node, which may have axes of `unknownLength`. */
export const expressionOf = (array: LazyArray): Node => stateOf(array).node;

export const hasKnownShape = (array: LazyArray): boolean =>
  !expressionOf(array).shape.includes(unknownLength);

/** The error of an operation that cannot take an array whose length depends on the data. */
export function unknownLengthError(operation: string): TilewiseError {
  const problem = "it needs the array's shape, and a length depends on the data";
  const remedy = "Use await x.computeChunkSizes() first.";
  return new TilewiseError("SHAPE_MISMATCH", operation, problem, { remedy });
}

/** The node of an array whose shape is known. */
export function nodeOf(array: LazyArray): Node {
  if (!hasKnownShape(array)) throw unknownLengthError("tilewise");
  return expressionOf(array);
}

export const chunkGridOf = (array: LazyArray): Grid => stateOf(array).chunkGrid;

/**
 * A length as users see it. An unknown one is null, but is typed as a number, since null would burden every other
 * use.
 */
const orNull = (length: number): number => (length === unknownLength ? null : length) as number;

/* eslint-disable @typescript-eslint/no-unsafe-declaration-merging -- `installArrayMethods` provides the members. */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type
export interface LazyArray<out D extends DType = DType> extends ArrayMethods<D> {}

/** An array that is computed only when its values are asked for. It never changes. */
export class LazyArray<out D extends DType = DType> extends Lazy<NdArray<DataOf<D>>> {
  /** A length is null if it depends on the data, as after a mask. */
  readonly shape: Shape;
  readonly dtype: D;

  // The hooks that `Lazy` asks for are installed with the methods.
  /** @internal */
  declare readonly [lazyKind]: LazyKind;
  /** @internal */
  declare readonly [describeLazy]: () => LazyDescription;
  /** @internal */
  declare readonly [dependenciesOf]: () => readonly Lazy[];

  /** @internal */
  constructor(node: Node, chunkGrid: Grid) {
    super();
    if (!isPlainObject(node) || !("kind" in node) || !isList(chunkGrid))
      throw constructionError("LazyArray", "asarray");
    this.shape = Object.freeze(checkCellCount("tilewise", node.shape).map(orNull));
    this.dtype = node.dtype as D;
    states.set(this, { node, chunkGrid });
    Object.freeze(this);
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
}

/* eslint-enable @typescript-eslint/no-unsafe-declaration-merging */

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
