// The tasks that hand blocks to users' functions, and take blocks from them.
import type { BlockScope } from "../../core/blocks.js";
import { type Box, cellsIn, type Shape, wholeBox } from "../../core/boxes.js";
import { type DType, dtypeOfData, itemSize, storageOf, type TypedArray } from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { noteGarbage } from "../../core/garbage.js";
import { copyBox, denseLayout } from "../../core/layouts.js";
import { at, product, sameItems, sum } from "../../core/lists.js";
import {
  allocateData,
  checkLayout,
  isStridedArray,
  ndarray,
  type StridedArray,
  stridedOver,
} from "../../core/ndarrays.js";
import { encodeCells, isScalar } from "../../core/scalars.js";
import { formatShape } from "../../core/sizes.js";
import type { Result, RunScope, TaskContext, TaskFunction } from "../../graph/task.js";
import { type Callable, prepareCall } from "../../scheduler/travel/callables.js";
import { unpackResult } from "../../scheduler/travel/unpack.js";
import type { Binding, PipelineDescription } from "./descriptions.js";
import { Pipeline } from "./pipeline.js";

/** Where a block lies in the array that a function is mapped over. */
export interface BlockInfo {
  /** Which chunk it is, on each axis. */
  readonly index: number[];
  /** The position of its first cell. */
  readonly offset: number[];
}

export interface MapBlocksPayload {
  readonly name: string;
  readonly callable: Callable;
  readonly dtype: DType;
  /** An operand with no cells has no pipeline. */
  readonly operands: readonly { readonly dtype: DType; readonly pipeline: PipelineDescription | undefined }[];
}

export interface MapBlocksArgument {
  readonly operands: readonly { readonly box: Box; readonly binding: Binding }[];
  readonly info: BlockInfo;
  readonly shape: Shape;
}

export interface Expected {
  readonly name: string;
  readonly dtype: DType;
  readonly shape: Shape;
}

const withoutOnes = (shape: Shape): number[] => shape.filter((length) => length !== 1);

function checkBlock({ name, dtype, shape }: Expected, given: unknown): StridedArray {
  const data = isStridedArray(given) ? given.data : given;
  const found = dtypeOfData(data);
  if (!found) {
    throw new TilewiseError(
      "INVALID_VALUE",
      name,
      `a block must be an ndarray or a typed array, not ${show(given)}`,
      { remedy: "tw.ndarray(data, shape) makes one." },
    );
  }
  if (found !== storageOf(dtype)) {
    throw new TilewiseError("DTYPE_MISMATCH", name, `the block holds ${found}, but the dtype is ${dtype}`, {
      received: found,
      remedy: "Declare the block's dtype with the option dtype.",
    });
  }
  const array = isStridedArray(given)
    ? checkLayout(name, given as StridedArray)
    : stridedOver(data as TypedArray, [(data as TypedArray).length]);
  const isFlat = array.shape.length === 1 && array.shape[0] === product(shape);
  if (isFlat || sameItems(withoutOnes(array.shape), withoutOnes(shape))) return array;
  const problem = `the block has shape ${formatShape(array.shape)} (size ${product(array.shape)}), but should have ${formatShape(shape)} (size ${product(shape)})`;
  throw new TilewiseError("SHAPE_MISMATCH", name, problem, {
    received: array.shape,
    remedy: "Declare the block's shape with the option chunks, or for fromDelayed shape.",
  });
}

/** A copy, so that the user may keep or change the original. */
function takeBlock(expected: Expected, given: unknown, blocks: BlockScope): Result {
  const { data, shape, stride, offset } = checkBlock(expected, given);
  const [box, size] = [wholeBox(shape), itemSize(expected.dtype)];
  const block = blocks.allocate(cellsIn(box) * size);
  copyBox(box, size, denseLayout(block.id, box), { memory: data, start: box.start, offset, strides: stride });
  return { value: undefined, blocks: [block] };
}

export async function mapBlocks(
  { name, callable, dtype, operands }: MapBlocksPayload,
  scope: RunScope,
): Promise<TaskFunction> {
  const invoke = await prepareCall(name, callable, scope);
  const pipelines = operands.map(({ pipeline }) => pipeline && new Pipeline(pipeline, scope));

  // The operands are ordinary typed arrays, so no user's code can reach memory that is freed or used again.
  const parametersFor = async (
    argument: MapBlocksArgument,
    inputs: Result[],
    context: TaskContext,
  ): Promise<unknown[]> => {
    const parameters: unknown[] = [];
    for (const [place, { box, binding }] of argument.operands.entries()) {
      const data = allocateData(name, at(operands, place).dtype, cellsIn(box));
      if (data.length > 0)
        await pipelines[place]?.open(binding, inputs, context)(box, [denseLayout(data, box)]);
      context.blocks.release();
      parameters.push(ndarray(data, box.shape));
    }
    parameters.push(structuredClone(argument.info));
    return parameters;
  };
  // Each step is a function of its own, so that nothing refers to its arrays by the time they are reported.
  const produce = async (
    argument: MapBlocksArgument,
    inputs: readonly Result[],
    context: TaskContext,
  ): Promise<Result> =>
    invoke(await parametersFor(argument, [...inputs], context), (returned) => {
      noteGarbage(
        sum(argument.operands.map(({ box }, place) => cellsIn(box) * itemSize(at(operands, place).dtype))),
      );
      return takeBlock({ name, dtype, shape: argument.shape }, returned, context.blocks);
    });
  return async (argument, inputs, context) => {
    const result = await produce(argument as MapBlocksArgument, inputs, context);
    noteGarbage(at(result.blocks, 0).bytes);
    return [result];
  };
}

export function fromDelayed(expected: Expected): TaskFunction {
  const produce = async (input: Result, blocks: BlockScope): Promise<Result> => {
    const { value } = await unpackResult(input);
    if (!isScalar(value) || product(expected.shape) !== 1) return takeBlock(expected, value, blocks);
    return { value: undefined, blocks: [blocks.copyOf(encodeCells(expected.name, [value], expected.dtype))] };
  };
  return async (_argument, inputs, { blocks }) => {
    const result = await produce(at(inputs, 0), blocks);
    noteGarbage(at(result.blocks, 0).bytes);
    return [result];
  };
}
