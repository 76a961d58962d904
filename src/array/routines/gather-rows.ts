// A gather of whole rows by direct look-up. The array is held in blocks, and each task copies its rows straight out of
// them, so the positions need no sorting however scattered they are. A row is all the cells that one place picks.
import { addonWith } from "../../core/addon.js";
import type { Boundaries, Memory } from "../../core/addon-types.js";
import { BlockScope, isPooled, type PooledBlock } from "../../core/blocks.js";
import { type Box, cellsIn } from "../../core/boxes.js";
import { copyBox, denseLayout } from "../../core/layouts.js";
import { at, range, sameItems } from "../../core/lists.js";
import type { TaskResult } from "../../graph/task.js";
import type { GivenBlocks } from "../run/pipeline.js";
import { resultOf, StageTask } from "../run/stage-task.js";
import { positionBytes } from "./index-pass.js";

/** native/routines/positions.cc */
interface Native {
  /** Copies the row at each of `count` points out of a grid of blocks. It passes over points in absent blocks. */
  gatherRows(
    count: number,
    positions: readonly Memory[],
    grid: { readonly boundaries: Boundaries; readonly blocks: readonly (Memory | undefined)[] },
    rowBytes: number,
    target: Memory,
  ): void;
}

/** A new block with the rows at some points, which have a block of int64 positions for each axis of the grid. */
function gatherRows(
  positions: readonly PooledBlock[],
  { boundaries, blocks }: GivenBlocks,
  rowBytes: number,
  scope: BlockScope,
): PooledBlock {
  const count = at(positions, 0).bytes / positionBytes;
  const rows = scope.allocate(count * rowBytes);
  const takeFrom = (memories: readonly (Memory | undefined)[]): void =>
    addonWith<Native>().gatherRows(
      count,
      positions.map(({ id }) => id),
      { boundaries, blocks: memories },
      rowBytes,
      rows.id,
    );
  takeFrom(blocks.map((block) => (isPooled(block) ? block.id : undefined)));
  for (const spilled of blocks.filter((block) => !isPooled(block)))
    scope.withMemory(spilled, (memory) =>
      takeFrom(blocks.map((block) => (block === spilled ? memory : undefined))),
    );
  return rows;
}

export interface LookUpDetails {
  /** The boundaries of the array's blocks, on the axes that are looked up. */
  readonly boundaries: Boundaries;
  /** The axes of the result from slowest to fastest, as they lie if one row follows another. */
  readonly order: readonly number[];
  readonly itemSize: number;
}

/** The task's one read gives the positions, and its inputs are the array's blocks. */
export async function lookUpRows(
  task: StageTask,
  { boundaries, order, itemSize: size }: LookUpDetails,
  box: Box,
): Promise<TaskResult[]> {
  const rowBytes = (cellsIn(box) / cellsIn(task.boxOf(0))) * size;
  const blocks = task.inputs.map((input) => at(input.blocks, 0));
  const rows = gatherRows(await task.load(0), { boundaries, blocks }, rowBytes, task.blocks);
  if (sameItems(order, range(order.length))) return [resultOf(rows)];
  const block = task.blocks.allocate(rows.bytes);
  copyBox(box, size, denseLayout(block.id, box), denseLayout(rows.id, box, order));
  return [resultOf(block)];
}
