// The tasks that hand blocks to users' functions, and take blocks from them. Users' code gets only ordinary typed
// arrays, so it can never reach pooled memory that has been freed or used again.
//
// Those arrays are freed by the garbage collector, which `noteGarbage` prompts. Each step below is a function of its
// own, so that nothing refers to its arrays any more by the time they are reported.
import type { BlockScope, PooledBlock } from "../../core/blocks.js";
import { type Box, type Shape, wholeBox } from "../../core/boxes.js";
import { ndarrayMaker } from "../../core/dependencies.js";
import { type DType, itemSize } from "../../core/dtypes.js";
import { noteGarbage } from "../../core/garbage.js";
import { denseLayout } from "../../core/layouts.js";
import { at, product, sum } from "../../core/lists.js";
import { allocateData, ndarray, type NdArray } from "../../core/ndarrays.js";
import type { TaskFunction, TaskResult } from "../../graph/task.js";
import { type Callable, type Invoke, prepareCall } from "../../scheduler/serialization/callables.js";
import { deserializeResult } from "../../scheduler/serialization/deserialize.js";
import { blockOfReturned, type ExpectedBlock, resultStorer } from "./returned-blocks.js";
import { resultOf, stageFunction, type StageHandler, type StageTask } from "./stage-task.js";

/** Where a block lies in the array that a function is mapped over. */
export interface BlockInfo {
  /** Which chunk it is, on each axis. */
  readonly index: number[];
  /** The position of its first cell. */
  readonly offset: number[];
}

export interface MapBlocksDetails {
  readonly name: string;
  readonly callable: Callable;
  readonly dtype: DType;
  readonly operandDTypes: readonly DType[];
  /** Whether the function is called for each lane along the last axis, rather than for the block. */
  readonly takesLanes: boolean;
  /** The bytes of dead arrays that may wait to be collected. */
  readonly allowance: number;
}

export interface MapBlocksArgument {
  /** The shape of each operand's block. The task has a read for each one that has cells. */
  readonly operandShapes: readonly Shape[];
  readonly info: BlockInfo;
  readonly returnedShape: Shape;
  /** The box of what the function returns that becomes the task's block. */
  readonly trimmed: Box;
}

/** The arguments of one call: an ndarray for each operand, and then the block's place. */
async function argumentsFor(
  task: StageTask,
  { name, operandDTypes }: MapBlocksDetails,
  { operandShapes, info }: MapBlocksArgument,
): Promise<unknown[]> {
  const operands: NdArray[] = [];
  let read = 0;
  for (const [operand, shape] of operandShapes.entries()) {
    const data = allocateData(name, at(operandDTypes, operand), product(shape));
    if (data.length > 0) {
      await task.evaluate(read, [denseLayout(data, task.boxOf(read))]);
      read++;
    }
    operands.push(ndarray(data, shape));
  }
  return [...operands, structuredClone(info)];
}

/** Calls the function on each lane of a block. What it returns takes the place of the last axis. */
async function mapLanes(
  invoke: Invoke,
  whole: ExpectedBlock,
  { data, shape }: NdArray,
  blocks: BlockScope,
): Promise<PooledBlock> {
  const ofLane = { ...whole, shape: whole.shape.slice(shape.length - 1) };
  const length = at(shape, shape.length - 1);
  const laneCount = product(shape.slice(0, -1));
  const results = allocateData(whole.name, whole.dtype, product(whole.shape));
  const store = resultStorer(ofLane, results);
  const garbageBytes = (length + product(ofLane.shape)) * data.BYTES_PER_ELEMENT;
  const makeNdArray = ndarrayMaker();
  await invoke.each(
    laneCount,
    (lane) => [makeNdArray(data.slice(lane * length, (lane + 1) * length) as Float64Array)],
    (returned, lane) => {
      store(lane, returned);
      noteGarbage(garbageBytes);
    },
  );
  return blockOfReturned(whole, results, wholeBox(whole.shape), blocks);
}

async function mapBlock(
  invoke: Invoke,
  task: StageTask,
  details: MapBlocksDetails,
  argument: MapBlocksArgument,
): Promise<PooledBlock> {
  const { name, dtype, operandDTypes, takesLanes, allowance } = details;
  const expected = { name, dtype, shape: argument.returnedShape };
  const parameters = await argumentsFor(task, details, argument);
  if (takesLanes) return mapLanes(invoke, expected, parameters[0] as NdArray, task.blocks);
  return invoke(parameters, (returned) => {
    const sizes = argument.operandShapes.map(
      (shape, operand) => product(shape) * itemSize(at(operandDTypes, operand)),
    );
    noteGarbage(sum(sizes), allowance);
    return blockOfReturned(expected, returned, argument.trimmed, task.blocks);
  });
}

export const mapBlocksHandler: StageHandler<MapBlocksDetails> = async (
  { details, pipelines },
  scope,
  formats,
) => {
  const invoke = await prepareCall(details.name, details.callable, scope);
  return stageFunction(pipelines, scope, formats, async (task, argument) => {
    const block = await mapBlock(invoke, task, details, argument as MapBlocksArgument);
    noteGarbage(block.bytes, details.allowance);
    return [resultOf(block)];
  });
};

async function blockOfDelayed(
  expected: ExpectedBlock,
  input: TaskResult,
  blocks: BlockScope,
): Promise<PooledBlock> {
  const { value } = await deserializeResult(input);
  return blockOfReturned(expected, value, wholeBox(expected.shape), blocks);
}

export function fromDelayedHandler(expected: ExpectedBlock): TaskFunction {
  return async (_argument, inputs, { blocks }) => {
    const block = await blockOfDelayed(expected, at(inputs, 0), blocks);
    noteGarbage(block.bytes);
    return [resultOf(block)];
  };
}
