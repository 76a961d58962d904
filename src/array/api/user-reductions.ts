// Users' functions over lanes, and as reductions.
import { publicFunction } from "../../core/calls.js";
import { type DataOf, type DType, itemSize, type ScalarOf, type TypedArray } from "../../core/dtypes.js";
import { invalid, messageOf, TilewiseError } from "../../core/errors.js";
import { type AxisGrid, joinAxes, rowMajorGrid, wholeAxis } from "../../core/grid.js";
import { at, pick, product } from "../../core/lists.js";
import { allocateData, checkShape, ndarray, type NdArray, type StridedArray } from "../../core/ndarrays.js";
import { checkInteger, checkOptions } from "../../core/options.js";
import { type Scalar, toCell } from "../../core/scalars.js";
import { formatSize, MiB } from "../../core/sizes.js";
import { taskOptionNames, type TaskOptions } from "../../delayed/delayed.js";
import { arrayFunction } from "../deferred/lifting.js";
import { emptyNode } from "../expr/constants.js";
import { unknownLength } from "../expr/nodes.js";
import { chunkGridOf, expressionOf, LazyArray, nodeOf } from "../lazy-array.js";
import type { DTypeFor } from "../result-types.js";
import type { BlockInfo } from "../run/user-blocks.js";
import { chunked, reducedArray } from "./arguments.js";
import { toAnyLazyArray, toLazyArray } from "./asarray.js";
import { checkAxis, checkSortedAxes } from "./axes.js";
import { type MapBlocksOptions, mapOverBlocks, type ReturnedBlock } from "./blocks.js";
import { moveaxis } from "./manipulation.js";
import type { ReduceOptions } from "./statistics.js";

/** What a reducing function is told besides its block's place. */
export interface ReductionInfo extends BlockInfo {
  /** The axes to reduce. */
  readonly axis: number[];
  /** Always true. The block that it returns may leave those axes out even so. */
  readonly keepdims: true;
}

type Aggregator<From extends DType, To extends DType> = (
  block: NdArray<DataOf<From>>,
  info: ReductionInfo,
) => ReturnedBlock<To> | ScalarOf<To> | Promise<ScalarOf<To>>;

export interface ReductionOptions<D extends DType = DType> extends ReduceOptions, TaskOptions {
  /** The dtype that the functions return. Default: the array's. */
  readonly dtype?: D | undefined;
  /** For the steps between the first and the last. Default: `aggregate`. */
  readonly combine?: Aggregator<NoInfer<D>, NoInfer<D>> | undefined;
  /** The most partial results that one call takes in. Default: 16. */
  readonly splitEvery?: number | undefined;
}

/** Reduces each block with `chunk`, and then those results side by side with `aggregate`, in a tree. */
export const reduction = arrayFunction(
  "reduction",
  <D extends DType, To extends DType = D>(
    x: LazyArray<D>,
    chunk: Aggregator<D, NoInfer<To>>,
    aggregate: Aggregator<NoInfer<To>, NoInfer<To>>,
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
    const [axes, width] = [
      checkSortedAxes(operation, axis, array.ndim),
      checkInteger(operation, "splitEvery", splitEvery, 2),
    ];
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
    return reducedArray(
      operation,
      nodeOf(step(aggregate, partials, (own) => wholeAxis(at(shape, own)))),
      array,
      axes,
      keepdims,
    );
  },
);

export interface LaneOptions<D extends DType = DType> extends TaskOptions {
  /** The dtype that the function returns. */
  readonly dtype?: D | undefined;
  /** The shape that it returns: `[]` for a scalar. */
  readonly shape?: readonly number[] | undefined;
}

type LaneResult = TypedArray | StridedArray | Scalar | readonly Scalar[];

/** The longest lane that is tried on the calling thread, where no memory limit covers it. */
const longestTrialBytes = 256 * MiB;

/** What a function returns for a lane of ones. */
function tryOnOnes(task: (lane: never) => unknown, dtype: DType, length: number): LazyArray {
  const operation = "applyAlongAxis";
  if (length === unknownLength) {
    throw new TilewiseError(
      "SHAPE_MISMATCH",
      operation,
      "the function cannot be tried on a lane of unknown length",
      {
        remedy: "Give the options dtype and shape, or use await x.computeChunkSizes() first.",
      },
    );
  }
  if (length * itemSize(dtype) > longestTrialBytes) {
    const problem = `a lane takes ${formatSize(length * itemSize(dtype))}, and the function is tried on at most ${formatSize(longestTrialBytes)}`;
    throw new TilewiseError("TOO_LARGE", operation, problem, { remedy: "Give the options dtype and shape." });
  }
  const ones = (allocateData(operation, dtype, length) as { fill(cell: unknown): TypedArray }).fill(
    toCell(operation, 1, dtype),
  );
  try {
    return toLazyArray(operation, task(ndarray(ones) as never));
  } catch (cause) {
    throw new TilewiseError(
      "INVALID_ARGUMENT",
      operation,
      `trying the function on a lane of ones failed: ${messageOf(cause)}`,
      { cause, remedy: "Give the options dtype and shape." },
    );
  }
}

/** Calls a function on each lane along an axis, given the shape that it returns. */
const mapLanes = arrayFunction(
  "applyAlongAxis",
  (
    task: unknown,
    axis: number,
    array: LazyArray,
    returned: number[],
    options: MapBlocksOptions,
  ): LazyArray => {
    const last = array.ndim - 1;
    const length = at(array.shape, axis);
    // The function cannot see the blocks, so they are sized for the longer of its lanes and its results.
    const longest = Math.max(1, length, product(returned));
    const lanes = moveaxis(array, axis, last);
    const outer = chunked(emptyNode(array.dtype, lanes.shape.with(last, longest)), (place) =>
      place === last ? wholeAxis(longest) : undefined,
    );
    const blocks = new LazyArray(nodeOf(lanes), chunkGridOf(outer).with(last, wholeAxis(length)));
    const newAxis = returned.map((_, place) => last + place);
    const mapping = {
      ...options,
      dropAxis: last,
      newAxis,
      chunks: [...blocks.chunks.slice(0, last), ...returned],
    };
    return moveaxis(
      mapOverBlocks("applyAlongAxis", task, [blocks], mapping, { kind: "lanes" }),
      newAxis,
      returned.map((_, place) => axis + place),
    );
  },
);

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
    return mapLanes(task, own, array, returned, { ...rest, dtype: dtype ?? sample.dtype }) as LazyArray<To>;
  },
);
