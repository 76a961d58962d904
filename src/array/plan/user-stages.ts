// The stages whose blocks come from users' code. run/user-blocks.ts performs their tasks.
import { type Box, boxFrom, intersect, ravelIndex, stopOf, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { garbageAllowance } from "../../core/garbage.js";
import {
  boxAt,
  type Grid,
  gridOfBox,
  joinAxes,
  partCounts,
  stopOfAxis,
  wholeAxis,
  wholeGrid,
  within,
} from "../../core/grid.js";
import { at, getOrInsert, product, range, sum } from "../../core/lists.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { addTask, type Input, type TaskMemory } from "../../graph/task.js";
import { placeFunction } from "../../scheduler/serialization/callables.js";
import { blockIndexAt, type BlockMapping, operandBox, operandBoxFor } from "../expr/block-mapping.js";
import { type DelayedNode, hasCells, type MapBlocksNode, partsOf } from "../expr/nodes.js";
import type { ExpectedBlock } from "../run/returned-blocks.js";
import type { MapBlocksArgument, MapBlocksDetails } from "../run/user-blocks.js";
import { BlockArray } from "./block-array.js";
import type { PlanContext } from "./context.js";
import { PipelinePlan, type PipelineRequest } from "./pipeline-plan.js";
import { bytesIn, Stage } from "./stage.js";

/** The arrays of about this many earlier calls may still be waiting for the garbage collector. */
const uncollectedCalls = 16;

const boxOf = ({ origin, shape }: MapBlocksNode): Box => ({ start: origin, shape });

/** How many blocks a node has, each of which is one call of the user's function. */
export const callCountOf = (node: MapBlocksNode): number =>
  product(partCounts(within(node.mapping.resultGrid, boxOf(node))));

/** What the function is told of a block, the shape that it must return, and the box of that which becomes the block. */
function describeCall(
  mapping: BlockMapping,
  index: number[],
  result: Box,
): Omit<MapBlocksArgument, "operandShapes" | "targets" | "savesMemory"> {
  const { style, grid } = mapping;
  const untrimmed = { returnedShape: result.shape, trimmed: wholeBox(result.shape) };
  if (style.kind !== "overlap") {
    const details = style.kind === "blocks" ? style.details : undefined;
    return { info: { index, offset: [...boxAt(grid, index).start], ...details }, ...untrimmed };
  }

  const withHalo = operandBox(mapping, 0, index);
  const offset = style.halos.map(
    ({ before, isPadded }, axis) => at(withHalo.start, axis) - (isPadded ? before : 0),
  );
  if (!style.trims) return { info: { index, offset }, ...untrimmed };
  // An axis that the function adds is none of the operands', and so has no halo.
  const operandAxes = result.shape.map((_, axis) => mapping.resultAxes.indexOf(axis));
  const returnedStart = operandAxes.map((operandAxis) => offset[operandAxis] ?? 0);
  return {
    info: { index, offset },
    returnedShape: operandAxes.map(
      (operandAxis, axis) => withHalo.shape[operandAxis] ?? at(result.shape, axis),
    ),
    trimmed: boxFrom(returnedStart, result),
  };
}

/** An operand of up to this many parts, as padding on four axes has, is put together in the function's own array. */
const mostOperandParts = 81;

/** One part of an operand of a user's function. An operand without cells has none. */
interface OperandPart {
  readonly operand: number;
  /** Its box in the whole operand. */
  readonly box: Box;
  readonly pipeline: PipelinePlan;
}

function planOperands(node: MapBlocksNode, context: PlanContext, onCallingThread: boolean): OperandPart[] {
  const { operandGrids, resultGrid, style } = node.mapping;
  // Halos reach into neighbouring blocks, so reading a source directly would decode the tiles at the edges many times.
  const hasOverlaps = style.kind === "overlap" && product(partCounts(resultGrid)) > 1;
  // Reading and computing belong on the workers, even when the function cannot go there.
  const computesApart = onCallingThread && context.run.scheduler !== "sync";
  return node.inputs.flatMap((input, operand) => {
    if (!hasCells(input)) return [];
    const origin = operandBoxFor(node.mapping, operand, boxOf(node)).start;
    const parts = partsOf(input) ?? [];
    const takesParts =
      style.kind === "overlap" && !computesApart && parts.length > 0 && parts.length <= mostOperandParts;
    return (takesParts ? parts : [{ node: input, start: origin.map(() => 0) }]).map(
      ({ node: part, start }) => {
        const box = { start: origin.map((position, axis) => position + at(start, axis)), shape: part.shape };
        const regions = gridOfOperand(at(operandGrids, operand), box);
        const request: PipelineRequest = {
          outputs: [{ values: [computesApart ? context.materializeNow(part, regions) : part] }],
          regions,
          outputOrder: range(part.shape.length),
          readsIntoBlocks: hasOverlaps ? "always" : "ifWasteful",
        };
        return { operand, box, pipeline: new PipelinePlan(request, context) };
      },
    );
  });
}

/** The grid that an operand's chunks make of a box. Padding may take the box past the last chunk, which adds a part. */
function gridOfOperand(chunks: Grid, box: Box): Grid {
  const extended = chunks.map((parts, axis) =>
    joinAxes([parts, wholeAxis(Math.max(0, stopOf(box, axis) - stopOfAxis(parts)))]),
  );
  return gridOfBox(extended, box);
}

/** A call saves memory at the cost of time if it would otherwise take more than this part of a worker's. */
const roomyShare = 2 / 3;

/** The bytes of the operands of one call, of its result, and of the pipelines that give those operands. */
type CallBytes = Readonly<Record<"operands" | "result" | "pipelines", number>>;

/** The memory of one call besides its pipelines'. */
function memoryOfCall(
  { operands, result, pipelines }: CallBytes,
  allowance: number,
  savesMemory: boolean,
): TaskMemory {
  // The task holds first the operands and the pipelines' buffers, then the operands and the function's result, and
  // last our copy of that as well.
  const last = 2 * result + (savesMemory ? 0 : operands);
  const peak = Math.max(operands + pipelines, operands + result, last);
  const garbage = Math.min(allowance, uncollectedCalls * peak) + (savesMemory ? 0 : operands + result);
  return { scratch: peak + garbage - result - pipelines, output: result };
}

/**
 * Plans a call of a user's function for each block. The same task evaluates the operands, straight into its arrays.
 * @param made The blocks that have tasks already, by their row-major positions in the whole result.
 */
export function planMapBlocks(
  node: MapBlocksNode,
  context: PlanContext,
  made: Map<number, Input>,
): BlockArray {
  const { mapping } = node;
  const { name, retries } = mapping.task;
  const { callable, onCallingThread, reason } = placeFunction(mapping.task, context.run);
  const parts = planOperands(node, context, onCallingThread);
  const pipelines = parts.map(({ pipeline }) => pipeline);
  const workerBytes = context.run.usableBytes / context.run.workers;
  const details: MapBlocksDetails = {
    name,
    callable,
    dtype: mapping.resultDType,
    operandDTypes: node.inputs.map(({ dtype }) => dtype),
    takesLanes: mapping.style.kind === "lanes",
    allowance: garbageAllowance(workerBytes),
  };
  const operation = { name, handler: "mapBlocks", retries, onCallingThread, reason, runsOnce: true };
  const stage = new Stage<MapBlocksArgument>(context, operation, pipelines, details);

  const addCall = (result: Box): Input => {
    const index = blockIndexAt(mapping, result.start);
    const boxes = node.inputs.map((_, operand) => operandBox(mapping, operand, index));
    const needed = parts.filter(({ operand, box }) => hasCells(intersect(box, at(boxes, operand))));
    const reads = needed.map((part) => ({
      pipeline: parts.indexOf(part),
      box: boxFrom(part.box.start, intersect(part.box, at(boxes, part.operand))),
    }));
    const bytes = {
      operands: sum(boxes.map((box, operand) => bytesIn(box, at(node.inputs, operand)))),
      result: bytesIn(result, node),
      pipelines: stage.pipelineBytes(reads),
    };
    const roomy = memoryOfCall(bytes, details.allowance, false);
    const savesMemory = roomy.scratch + roomy.output + bytes.pipelines > roomyShare * workerBytes;
    return stage.addTask({
      argument: {
        operandShapes: boxes.map(({ shape }) => shape),
        targets: needed.map(({ operand, box }) => ({
          operand,
          start: boxFrom(box.start, at(boxes, operand)).start,
        })),
        savesMemory,
        ...describeCall(mapping, index, result),
      },
      reads,
      memory: memoryOfCall(bytes, details.allowance, savesMemory),
    });
  };
  const wholeShape = mapping.resultGrid.map(stopOfAxis);
  return new BlockArray(gridOfBox(mapping.resultGrid, boxOf(node)), (box) => {
    const start = box.start.map((position, axis) => position + at(node.origin, axis));
    return getOrInsert(made, ravelIndex(start, wholeShape), () => addCall({ start, shape: box.shape }));
  });
}

/** Plans the task that checks what a delayed value gives, and copies it into a block. */
export function planDelayed(
  { value, shape, resultDType, dtype }: DelayedNode,
  run: LoweringContext,
): BlockArray {
  const payload: ExpectedBlock = { name: "fromDelayed", dtype: resultDType, shape };
  const operation = { name: payload.name, handler: "fromDelayed", payload };
  const bytes = product(shape) * itemSize(dtype);
  return new BlockArray(wholeGrid(shape), () =>
    addTask(operation, undefined, [run.outputOf(value)], { scratch: bytes, output: bytes }),
  );
}
