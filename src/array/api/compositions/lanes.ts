// Calls a user's function on each lane of an array, for `applyAlongAxis`.
import { type DType, itemSize } from "../../../core/dtypes.js";
import { messageOf, TilewiseError } from "../../../core/errors.js";
import { wholeAxis } from "../../../core/grid.js";
import { at, product } from "../../../core/lists.js";
import { ndarray, repeatCell } from "../../../core/ndarrays.js";
import { encodeData } from "../../../core/scalars.js";
import { formatSize, MiB } from "../../../core/sizes.js";
import { arrayFunction } from "../../deferred/array-function.js";
import { emptyNode } from "../../expr/constants.js";
import { unknownLength } from "../../expr/nodes.js";
import { chunkGridOf, LazyArray, nodeOf } from "../../lazy-array.js";
import { moveaxis } from "../manipulation.js";
import { chunked } from "../support/results.js";
import { toLazyArray } from "../support/to-array.js";
import { type MapBlocksOptions, mapOverBlocks } from "./block-calls.js";

/** The longest lane that is tried on the calling thread, where no memory limit covers it. */
const longestTrialBytes = 256 * MiB;

/** What a function returns for a lane of ones. */
export function tryOnOnes(task: (lane: never) => unknown, dtype: DType, length: number): LazyArray {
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
  const ones = repeatCell(operation, dtype, encodeData(operation, [1], dtype), length);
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
export const mapLanes = arrayFunction(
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
