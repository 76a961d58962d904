// Users' own functions, called on blocks or on lanes.
import { publicFunction } from "../../core/calls.js";
import type { DataOf, DType, ScalarOf, TypedArray } from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { type AxisGrid, joinAxes, rowMajorGrid, wholeAxis } from "../../core/grid.js";
import { at, isList, pick, product } from "../../core/lists.js";
import { checkShape, type NdArray, type StridedArray } from "../../core/ndarrays.js";
import { checkFlag, checkInteger, checkOptions } from "../../core/options.js";
import type { Scalar } from "../../core/scalars.js";
import { taskOptionNames, type TaskOptions } from "../../delayed/delayed.js";
import { arrayFunction } from "../deferred/array-function.js";
import type { CallStyle } from "../expr/block-mapping.js";
import { chunkGridOf, expressionOf, type LazyArray, nodeOf } from "../lazy-array.js";
import type { DTypeFor } from "../result-types.js";
import type { BlockInfo } from "../run/user-blocks.js";
import {
  type BlocksOf,
  type MapBlocksOptions,
  mapOverBlocks,
  mappingOptionNames,
  type ReturnedBlock,
} from "./compositions/block-calls.js";
import { checkHalo, type MapOverlapOptions } from "./compositions/halos.js";
import { mapLanes, tryOnOnes } from "./compositions/lanes.js";
import { padNode } from "./compositions/padding.js";
import type { ReduceOptions } from "./compositions/reductions.js";
import { broadcastArrays } from "./manipulation.js";
import { checkArrays, perAxis } from "./support/arguments.js";
import { checkAxis, checkSortedAxes } from "./support/axes.js";
import { asDeclared, chunked, reducedArray } from "./support/results.js";
import { toAnyLazyArray, toLazyArray } from "./support/to-array.js";

export type { BlockInfo } from "../run/user-blocks.js";
export type { MapBlocksOptions } from "./compositions/block-calls.js";
export type { MapOverlapOptions } from "./compositions/halos.js";

/**
 * Calls a function on each block of some arrays, in parallel. It gets a row-major copy of each array's block,
 * which it may change or keep, and then the block's place.
 */
export const mapBlocks = arrayFunction(
  "mapBlocks",
  <const Arrays extends readonly LazyArray[], To extends DType = Arrays[0]["dtype"]>(
    task: (...parameters: [...BlocksOf<Arrays>, BlockInfo]) => ReturnedBlock<NoInfer<To>>,
    arrays: Arrays,
    options?: MapBlocksOptions<To>,
  ): LazyArray<NoInfer<To>> => {
    const given = checkOptions("mapBlocks", options, mappingOptionNames);
    const all = checkArrays("mapBlocks", isList(arrays) ? arrays : [arrays]);
    return asDeclared(mapOverBlocks("mapBlocks", task, all, given));
  },
);

/** As `mapBlocks`, with a halo round each block. `offset` is then the position of the halo's first cell. */
export const mapOverlap = arrayFunction(
  "mapOverlap",
  <const Arrays extends readonly LazyArray[], To extends DType = Arrays[0]["dtype"]>(
    task: (...parameters: [...BlocksOf<Arrays>, BlockInfo]) => ReturnedBlock<NoInfer<To>>,
    arrays: Arrays,
    options: MapOverlapOptions<To>,
  ): LazyArray<NoInfer<To>> => {
    const operation = "mapOverlap";
    const { depth, boundary, trim, ...rest } = checkOptions(operation, options, [
      "depth",
      "boundary",
      "trim",
      ...mappingOptionNames,
    ]);
    if (depth === undefined) throw invalid(operation, "depth", "given", depth);
    const trims = checkFlag(operation, "trim", trim, true);
    const all = broadcastArrays(...checkArrays(operation, isList(arrays) ? arrays : [arrays]));
    const { ndim, size } = at(all, 0);
    const boundaries = perAxis(operation, "boundary", boundary, ndim);
    const sides = perAxis(operation, "depth", depth, ndim).map((own, axis) =>
      checkHalo(size === 0 ? 0 : own, boundaries[axis]),
    );
    const padded = all.map((array) =>
      padNode(
        operation,
        nodeOf(array),
        sides.map(({ margins }) => margins),
      ),
    );
    const style: CallStyle = { kind: "overlap", halos: sides.map(({ halo }) => halo), trims };
    return asDeclared(mapOverBlocks(operation, task, all, rest, style, padded));
  },
);

/** What a reducing function is told besides its block's place. */
export interface ReductionInfo extends BlockInfo {
  /** The axes to reduce. */
  readonly axis: number[];
  /** Always true. The block that it returns may leave those axes out even so. */
  readonly keepdims: true;
}

type BlockReducer<From extends DType, To extends DType> = (
  block: NdArray<DataOf<From>>,
  info: ReductionInfo,
) => ReturnedBlock<To> | ScalarOf<To> | Promise<ScalarOf<To>>;

interface ReductionOptions<D extends DType = DType> extends ReduceOptions, TaskOptions {
  /** The dtype that the functions return. Default: the array's. */
  readonly dtype?: D | undefined;
  /** For the steps between the first and the last. Default: `aggregate`. */
  readonly combine?: BlockReducer<NoInfer<D>, NoInfer<D>> | undefined;
  /** The most partial results that one call takes in. Default: 16. */
  readonly splitEvery?: number | undefined;
}

/** Reduces each block with `chunk`, and then those results side by side with `aggregate`, in a tree. */
export const reduction = arrayFunction(
  "reduction",
  <D extends DType, To extends DType = D>(
    x: LazyArray<D>,
    chunk: BlockReducer<D, NoInfer<To>>,
    aggregate: BlockReducer<NoInfer<To>, NoInfer<To>>,
    options?: ReductionOptions<To>,
  ): LazyArray<NoInfer<To>> => {
    const operation = "reduction";
    const {
      axis,
      keepdims,
      combine = aggregate,
      splitEvery = 16,
      ...rest
    } = checkOptions(operation, options, [
      "axis",
      "keepdims",
      "dtype",
      "combine",
      "splitEvery",
      ...taskOptionNames,
    ]);
    for (const [name, task] of Object.entries({ chunk, aggregate, combine }))
      if (typeof task !== "function") throw invalid(operation, name, "a function", task);
    const array = toLazyArray(operation, x);
    const axes = checkSortedAxes(operation, axis, array.ndim);
    const width = checkInteger(operation, "splitEvery", splitEvery, 2);
    const step = (task: unknown, input: LazyArray, chunksOn: (axis: number) => AxisGrid): LazyArray => {
      const blocks = chunked(nodeOf(input), (own) =>
        axes.includes(own) ? chunksOn(own) : chunkGridOf(input)[own],
      );
      const chunks = blocks.chunks.map((lengths, own) => (axes.includes(own) ? 1 : lengths));
      return mapOverBlocks(
        operation,
        task,
        [blocks],
        { ...rest, chunks },
        { kind: "blocks", details: { axis: axes, keepdims: true } },
      );
    };

    let partials = step(chunk, array, (own) => joinAxes([at(chunkGridOf(array), own)]));
    while (product(pick(partials.shape, axes)) > width) {
      const { shape } = partials;
      const groups = rowMajorGrid(pick(shape, axes), width);
      partials = step(combine, partials, (own) => at(groups, axes.indexOf(own)));
    }
    const { shape } = partials;
    const result = step(aggregate, partials, (own) => wholeAxis(at(shape, own)));
    return asDeclared(reducedArray(operation, nodeOf(result), array, axes, keepdims));
  },
);

interface LaneOptions<D extends DType = DType> extends TaskOptions {
  /** The dtype that the function returns. */
  readonly dtype?: D | undefined;
  /** The shape that it returns: `[]` for a scalar. */
  readonly shape?: readonly number[] | undefined;
}

type LaneResult = TypedArray | StridedArray | Scalar | readonly Scalar[];

/**
 * Calls a function on each lane along an axis, whose place its result takes.
 * @differs Unless `dtype` and `shape` are given, it is first called here, on a lane of ones, to learn them.
 */
export const applyAlongAxis = publicFunction(
  "applyAlongAxis",
  <D extends DType, Returned extends LaneResult, To extends DType = DTypeFor<Returned>>(
    task: (lane: NdArray<DataOf<D>>) => Returned | Promise<Returned>,
    axis: number,
    x: LazyArray<D>,
    options?: LaneOptions<To>,
  ): LazyArray<NoInfer<To>> => {
    const operation = "applyAlongAxis";
    const { dtype, shape, ...rest } = checkOptions(operation, options, [
      "dtype",
      "shape",
      ...taskOptionNames,
    ]);
    if (typeof task !== "function") throw invalid(operation, "the first argument", "a function", task);
    const array = toAnyLazyArray(operation, x);
    const own = checkAxis(operation, axis, array.ndim);
    const sample =
      dtype !== undefined && shape !== undefined
        ? { dtype, shape }
        : tryOnOnes(task, array.dtype, at(expressionOf(array).shape, own));
    const returned = checkShape(operation, shape ?? sample.shape);
    return asDeclared(mapLanes(task, own, array, returned, { ...rest, dtype: dtype ?? sample.dtype }));
  },
);
