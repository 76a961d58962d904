// Wraps a node as the array that a function returns, which takes choosing its chunks and stating its dtype.
//
// A node's dtype is known only at run time. Where the signature names a dtype, or takes it from an argument, `ofDType`
// and `arrayLike` check it. Where the signature works it out by the rules of result-types.ts, `asDeclared` states it.
import { checkDType, type DType } from "../../../core/dtypes.js";
import { type AxisGrid, longestPart, wholeAxis } from "../../../core/grid.js";
import { at, omit, range } from "../../../core/lists.js";
import { checkShape } from "../../../core/ndarrays.js";
import { checkFlag, checkOptions } from "../../../core/options.js";
import { checkChunks, type Chunks } from "../../chunk-choice.js";
import type { Node } from "../../expr/nodes.js";
import { axesTransform, noAxis, type Transform } from "../../expr/transform.js";
import { gridOfView } from "../../expr/view-grids.js";
import { pickAxes, view } from "../../expr/views.js";
import { chunkGridOf, LazyArray, nodeOf } from "../../lazy-array.js";

/** An array that must have this dtype, with that in its type. */
export function ofDType<D extends DType>(dtype: D, array: LazyArray): LazyArray<D> {
  if (array.dtype !== dtype)
    throw new Error(`a function that is declared to give ${dtype} made ${array.dtype}`);
  return array as LazyArray<D>;
}

/**
 * An array with the dtype that the calling function's signature declares. The compiler takes this on trust, so
 * test/package/types.test.ts compares the declared dtype of each such function with the real one.
 */
export const asDeclared = <D extends DType>(array: LazyArray): LazyArray<D> => array as LazyArray<D>;

/** An array with the given chunks on some axes, and automatic ones on the others. */
export function chunked(
  node: Node,
  chunksOn: (axis: number) => AxisGrid | undefined = () => undefined,
): LazyArray {
  const given = checkShape("tilewise", node.shape).map((_, axis) => chunksOn(axis));
  const choices = given.map((chunks) => (chunks ? Math.max(1, longestPart(chunks)) : "auto"));
  const automatic = given.includes(undefined) ? checkChunks("tilewise", choices, node.shape, node.dtype) : [];
  return new LazyArray(
    node,
    given.map((chunks, axis) => chunks ?? at(automatic, axis)),
  );
}

/** For an axis of a result, the axis of an argument that it comes from. */
type AxisSource = (axis: number) => number | undefined;

/** An array with the chunks of `model`, on each axis that is as long as the one that `sourceOf` pairs it with. */
export function withChunksOf(node: Node, model: LazyArray, sourceOf: AxisSource = (axis) => axis): LazyArray {
  return chunked(node, (axis) => {
    const source = sourceOf(axis) ?? noAxis;
    return model.shape[source] === node.shape[axis] ? chunkGridOf(model)[source] : undefined;
  });
}

/** `withChunksOf`, for a node that also has the model's dtype. */
export function arrayLike<D extends DType>(
  node: Node,
  model: LazyArray<D>,
  sourceOf?: AxisSource,
): LazyArray<D> {
  return ofDType(model.dtype, withChunksOf(node, model, sourceOf));
}

/** The array of a reduction, whose node still has the reduced axes. */
export function reducedArray(
  operation: string,
  node: Node,
  model: LazyArray,
  axes: readonly number[],
  keepdims: unknown,
): LazyArray {
  const remaining = omit(range(model.ndim), checkFlag(operation, "keepdims", keepdims, false) ? [] : axes);
  return new LazyArray(
    pickAxes(node, remaining),
    remaining.map((axis): AxisGrid => (axes.includes(axis) ? wholeAxis(1) : at(chunkGridOf(model), axis))),
  );
}

/** A view of an array, whose chunks are the parts of the array's own that it shows. */
export function viewOf<D extends DType>(array: LazyArray<D>, transform: Transform): LazyArray<D> {
  return new LazyArray(view(nodeOf(array), transform), gridOfView(chunkGridOf(array), transform));
}

/** A view whose axes are the given ones of the array; `noAxis` adds one of length 1. */
export function withAxes<D extends DType>(array: LazyArray<D>, axes: readonly number[]): LazyArray<D> {
  const shape = checkShape(
    "tilewise",
    axes.map((axis) => array.shape[axis] ?? 1),
  );
  return viewOf(array, axesTransform(shape, array.ndim, axes));
}

export interface CreationOptions<D extends DType = DType> {
  readonly dtype?: D | undefined;
  readonly chunks?: Chunks | undefined;
}

/** Checks the options that every creation function has, and wraps the node that `make` gives for the dtype. */
export function create(
  operation: string,
  options: CreationOptions | undefined,
  otherwise: DType,
  make: (dtype: DType) => Node,
): LazyArray {
  const { dtype = otherwise, chunks } = checkOptions(operation, options, ["dtype", "chunks"]);
  const node = make(checkDType(operation, dtype));
  return new LazyArray(node, checkChunks(operation, chunks, node.shape, node.dtype));
}
