// The tasks that hand blocks to users' functions, and take blocks from them.
import type { BlockScope } from "../../core/blocks.js";
import { type Box, cellsIn, denseStrides, type Shape, wholeBox } from "../../core/boxes.js";
import { type DType, dtypeOfData, itemSize, storageOf } from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { noteGarbage } from "../../core/garbage.js";
import { copyBox, denseLayout, type Layout } from "../../core/layouts.js";
import { at, isList, product, sameItems, sum } from "../../core/lists.js";
import {
  allocateData,
  asStrided,
  isStridedArray,
  ndarray,
  type NdArray,
  type StridedArray,
  stridedOver,
} from "../../core/ndarrays.js";
import { encodeData, isScalar } from "../../core/scalars.js";
import { formatShape } from "../../core/sizes.js";
import type { RunScope, TaskContext, TaskFunction, TaskResult } from "../../graph/task.js";
import { type Callable, type Invoke, prepareCall } from "../../scheduler/serialization/callables.js";
import { unpackResult } from "../../scheduler/serialization/unpack.js";
import type { Binding, PipelineDescription } from "./descriptions.js";
import { Pipeline } from "./pipeline.js";
import { resultOf } from "./routine-task.js";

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
  /** Whether the function is called for each lane along the last axis, rather than for the block. */
  readonly takesLanes: boolean;
  /** The bytes of dead blocks that may wait to be collected. */
  readonly allowance: number;
  /** An operand with no cells has no pipeline. */
  readonly operands: readonly { readonly dtype: DType; readonly pipeline: PipelineDescription | undefined }[];
}

export interface MapBlocksArgument {
  readonly operands: readonly { readonly box: Box; readonly binding: Binding }[];
  readonly info: BlockInfo;
  /** What the function must return, and the part of that which becomes the block. */
  readonly shape: Shape;
  readonly kept: Box;
}

export interface Expected {
  readonly name: string;
  readonly dtype: DType;
  readonly shape: Shape;
}

const withoutOnes = (shape: Shape): number[] => shape.filter((length) => length !== 1);

function checkBlock({ name, dtype, shape }: Expected, given: unknown): StridedArray {
  if (isScalar(given) && product(shape) === 1) return stridedOver(encodeData(name, [given], dtype), []);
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
  const array = asStrided(name, given);
  const isFlat = array.shape.length === 1 && array.shape[0] === product(shape);
  if (isFlat || sameItems(withoutOnes(array.shape), withoutOnes(shape))) return array;
  const problem = `the block has shape ${formatShape(array.shape)} (size ${product(array.shape)}), but should have ${formatShape(shape)} (size ${product(shape)})`;
  throw new TilewiseError("SHAPE_MISMATCH", name, problem, {
    received: array.shape,
    remedy: "Declare the block's shape with the option chunks, or for fromDelayed shape.",
  });
}

/** Copies, so that the user may keep or change the original. `part` is a box of the expected shape. */
function copyReturned(expected: Expected, given: unknown, part: Box, target: Layout): void {
  const { data, shape, stride, offset } = checkBlock(expected, given);
  const own = stride.filter((_, axis) => shape[axis] !== 1);
  const strides =
    own.length === withoutOnes(expected.shape).length
      ? expected.shape.map((length) => (length === 1 ? 0 : (own.shift() ?? 0)))
      : denseStrides(expected.shape).map((step) => step * at(own, 0));
  copyBox(part, itemSize(expected.dtype), target, {
    memory: data,
    start: part.start.map(() => 0),
    offset,
    strides,
  });
}

function takeBlock(expected: Expected, given: unknown, kept: Box, blocks: BlockScope): TaskResult {
  const block = blocks.allocate(cellsIn(kept) * itemSize(expected.dtype));
  copyReturned(expected, given, kept, denseLayout(block.id, kept));
  return resultOf(block);
}

/** Calls the function on each lane of a block. What it returns takes the place of the last axis. */
async function mapLanes(
  invoke: Invoke,
  whole: Expected,
  { data, shape }: NdArray,
  blocks: BlockScope,
): Promise<TaskResult> {
  const expected = { ...whole, shape: whole.shape.slice(shape.length - 1) };
  const [length, box] = [at(shape, shape.length - 1), wholeBox(expected.shape)];
  const block = blocks.allocate(product(whole.shape) * itemSize(whole.dtype));
  for (let lane = 0; lane < product(shape.slice(0, -1)); lane++) {
    const target = { ...denseLayout(block.id, box), offset: lane * cellsIn(box) };
    await invoke([ndarray(data.slice(lane * length, (lane + 1) * length))], (returned) => {
      copyReturned(expected, fromPlainList(whole, returned), box, target);
    });
    noteGarbage(2 * length * data.BYTES_PER_ELEMENT);
  }
  return resultOf(block);
}

/** A lane's result is small, and may well be a list of numbers. */
const fromPlainList = ({ name, dtype }: Expected, returned: unknown): unknown =>
  isList(returned) ? encodeData(name, returned, dtype) : returned;

export async function mapBlocks(
  { name, callable, dtype, operands, takesLanes, allowance }: MapBlocksPayload,
  scope: RunScope,
): Promise<TaskFunction> {
  const invoke = await prepareCall(name, callable, scope);
  const pipelines = operands.map(({ pipeline }) => pipeline && new Pipeline(pipeline, scope));

  // The operands are ordinary typed arrays, so no user's code can reach memory that is freed or used again.
  const parametersFor = async (
    argument: MapBlocksArgument,
    inputs: TaskResult[],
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
    inputs: readonly TaskResult[],
    context: TaskContext,
  ): Promise<TaskResult> => {
    const expected = { name, dtype, shape: argument.shape };
    const parameters = await parametersFor(argument, [...inputs], context);
    if (takesLanes) return mapLanes(invoke, expected, parameters[0] as NdArray, context.blocks);
    return invoke(parameters, (returned) => {
      noteGarbage(
        sum(argument.operands.map(({ box }, place) => cellsIn(box) * itemSize(at(operands, place).dtype))),
        allowance,
      );
      return takeBlock(expected, returned, argument.kept, context.blocks);
    });
  };
  return async (argument, inputs, context) => {
    const result = await produce(argument as MapBlocksArgument, inputs, context);
    noteGarbage(at(result.blocks, 0).bytes, allowance);
    return [result];
  };
}

export function fromDelayed(expected: Expected): TaskFunction {
  const produce = async (input: TaskResult, blocks: BlockScope): Promise<TaskResult> => {
    const { value } = await unpackResult(input);
    return takeBlock(expected, value, wholeBox(expected.shape), blocks);
  };
  return async (_argument, inputs, { blocks }) => {
    const result = await produce(at(inputs, 0), blocks);
    noteGarbage(at(result.blocks, 0).bytes);
    return [result];
  };
}
