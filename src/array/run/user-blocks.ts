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
import { copyBytes, denseLayout } from "../../core/layouts.js";
import { at, product, sum } from "../../core/lists.js";
import { allocateData, ndarray, type NdArray } from "../../core/ndarrays.js";
import { KiB } from "../../core/sizes.js";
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
  readonly operandShapes: readonly Shape[];
  /** For each of the task's reads, the operand that it fills part of, and where that starts in the read's own positions. */
  readonly targets: readonly { readonly operand: number; readonly start: readonly number[] }[];
  readonly info: BlockInfo;
  readonly returnedShape: Shape;
  /** The box of what the function returns that becomes the task's block. */
  readonly trimmed: Box;
  /**
   * Whether the operands are freed before the result is copied, and nothing of the call outlasts it. That takes full
   * collections of the garbage, which are slow.
   */
  readonly savesMemory: boolean;
}

/** The arguments of one call: an ndarray for each operand, and then the block's place. */
async function argumentsFor(
  task: StageTask,
  { name, operandDTypes }: MapBlocksDetails,
  { operandShapes, targets, info }: MapBlocksArgument,
): Promise<unknown[]> {
  const operands: NdArray[] = operandShapes.map((shape, operand) =>
    ndarray(allocateData(name, at(operandDTypes, operand), product(shape)), shape),
  );
  for (const [read, { operand, start }] of targets.entries()) {
    const { data, shape } = at(operands, operand);
    await task.evaluate(read, [denseLayout(data, { start, shape })]);
  }
  return [...operands, structuredClone(info)];
}

/** Lanes and their results pass between blocks and typed arrays in batches of about this size. */
const laneBatchBytes = 256 * KiB;

/** Calls the function on each lane of the task's one read. What it returns takes the place of the last axis. */
async function mapLanes(
  invoke: Invoke,
  task: StageTask,
  { name, dtype, operandDTypes, allowance }: MapBlocksDetails,
  { operandShapes, returnedShape }: MapBlocksArgument,
): Promise<PooledBlock> {
  const shape = at(operandShapes, 0);
  const laneDType = at(operandDTypes, 0);
  const length = at(shape, shape.length - 1);
  const laneCount = product(shape.slice(0, -1));
  const ofLane = { name, dtype, shape: returnedShape.slice(shape.length - 1) };
  const laneBytes = length * itemSize(laneDType);
  const resultBytes = product(ofLane.shape) * itemSize(dtype);
  const batch = Math.min(laneCount, Math.ceil(laneBatchBytes / (laneBytes + resultBytes)));

  // The whole block stays out of the JavaScript heap, where only a full collection would free it.
  const operand = length > 0 ? await task.borrow(0) : undefined;
  const block = task.blocks.allocate(laneCount * resultBytes);
  const lanes = allocateData(name, laneDType, batch * length);
  const results = allocateData(name, dtype, batch * product(ofLane.shape));
  const store = resultStorer(ofLane, results);
  const makeNdArray = ndarrayMaker();
  for (let first = 0; first < laneCount; first += batch) {
    const count = Math.min(batch, laneCount - first);
    if (operand)
      copyBytes(
        count * laneBytes,
        lanes,
        0,
        operand.memory,
        operand.offset * itemSize(laneDType) + first * laneBytes,
      );
    await invoke.each(
      count,
      (lane) => [makeNdArray(lanes.slice(lane * length, (lane + 1) * length) as Float64Array)],
      (returned, lane) => store(lane, returned),
    );
    copyBytes(count * resultBytes, block.id, first * resultBytes, results, 0);
    noteGarbage(count * (laneBytes + resultBytes), allowance);
  }
  return block;
}

/** Calls the function on the task's operands. They and its result are garbage afterwards, and the caller reports that. */
async function mapBlock(
  invoke: Invoke,
  task: StageTask,
  details: MapBlocksDetails,
  argument: MapBlocksArgument,
): Promise<PooledBlock> {
  const { name, dtype, allowance } = details;
  return invoke(await argumentsFor(task, details, argument), (returned) => {
    if (argument.savesMemory) noteGarbage(operandBytesOf(details, argument), allowance);
    return blockOfReturned(
      { name, dtype, shape: argument.returnedShape },
      returned,
      argument.trimmed,
      task.blocks,
    );
  });
}

const operandBytesOf = ({ operandDTypes }: MapBlocksDetails, { operandShapes }: MapBlocksArgument): number =>
  sum(operandShapes.map((shape, operand) => product(shape) * itemSize(at(operandDTypes, operand))));

export const mapBlocksHandler: StageHandler<MapBlocksDetails> = async (
  { details, pipelines },
  scope,
  formats,
) => {
  const invoke = await prepareCall(details.name, details.callable, scope);
  return stageFunction(pipelines, scope, formats, async (task, given) => {
    const argument = given as MapBlocksArgument;
    if (details.takesLanes) return [resultOf(await mapLanes(invoke, task, details, argument))];
    const block = await mapBlock(invoke, task, details, argument);
    const bytes = operandBytesOf(details, argument) + block.bytes;
    if (argument.savesMemory) noteGarbage(block.bytes, details.allowance);
    else noteGarbage(bytes, details.allowance, bytes);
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
