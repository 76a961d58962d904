// The routines that move cells without changing them.
import { addon } from "../../../core/addon.js";
import { type Box, boxBetween, boxFrom, cellsIn, denseStrides } from "../../../core/boxes.js";
import { TilewiseError } from "../../../core/errors.js";
import { copyBytes, denseLayout } from "../../../core/layouts.js";
import { at, range } from "../../../core/lists.js";
import type { TaskResult } from "../../../graph/task.js";
import type { Cuts } from "../../expr/cuts.js";
import { noAxis } from "../../expr/transform.js";
import { resultOf, type RoutineTask } from "../routine-task.js";

export async function evaluate(task: RoutineTask): Promise<TaskResult[]> {
  return [resultOf(...(await task.load(0)))];
}

/** Evaluates each part of a mosaic straight into its place in a block. */
export async function assemble(
  task: RoutineTask,
  details: { itemSize: number; starts: readonly (readonly number[])[] },
  box: Box,
): Promise<TaskResult[]> {
  const block = task.blocks.allocate(cellsIn(box) * details.itemSize);
  for (const [read, { operand }] of task.reads.entries())
    await task.fill(read, [denseLayout(block.id, boxFrom(at(details.starts, operand), box))]);
  return [resultOf(block)];
}

export async function selectCells(task: RoutineTask, size: number, count: number): Promise<TaskResult[]> {
  const loaded = await task.load(0);
  const [values, mask] = [loaded[0], at(loaded, 1)];
  if (addon().selectCells(mask.bytes, size, values.id, mask.id) !== count) {
    throw new TilewiseError("INVALID_VALUE", "slice", "the mask has changed since its cells were counted", {
      remedy: "If it comes from a function whose results vary, persist it first.",
    });
  }
  const block = task.blocks.allocate(count * size);
  copyBytes(block.bytes, block.id, 0, values.id, 0);
  return [resultOf(block)];
}

/** Its value is a box round the positions in each part of a grid, unless there are more than `mostBoxes`. */
export async function survey(
  task: RoutineTask,
  { cuts, mostBoxes }: { cuts: Cuts; mostBoxes: number },
): Promise<TaskResult[]> {
  const loaded = await task.load(0);
  const found = addon().surveyPositions(
    cellsIn(task.boxOf(0)),
    loaded.map(({ id }) => id),
    cuts,
  );
  return [
    {
      value: found.length > mostBoxes ? undefined : found.map(([start, stop]) => boxBetween(start, stop)),
      blocks: [],
    },
  ];
}

/** The first read gives the positions, and each of the others a part of the source. */
export async function gatherCells(
  task: RoutineTask,
  { follows, itemSize: size }: { follows: readonly number[]; itemSize: number },
  box: Box,
): Promise<TaskResult[]> {
  // A single cell too needs an axis to walk.
  const [shape, lookupShape] = [
    [...box.shape, 1],
    [...task.boxOf(0).shape, 1],
  ];
  const lookupStrides = denseStrides(lookupShape).map((stride, axis) =>
    lookupShape[axis] === 1 ? 0 : stride,
  );
  const lookedUp = range(follows.length).filter((axis) => follows[axis] === noAxis);
  const places = await task.load(0);
  const block = task.blocks.allocate(cellsIn(box) * size);
  for (let read = 1; read < task.reads.length; read++) {
    const [[source], part] = [await task.load(read), task.boxOf(read)];
    const strides = denseStrides(part.shape);
    addon().gatherCells(
      shape,
      size,
      [block.id, 0, denseStrides(shape)],
      [source.id, 0, shape.map((_, axis) => strides[follows.indexOf(axis)] ?? 0)],
      lookedUp.map((axis, place) => ({
        positions: [at(places, place).id, 0, lookupStrides],
        start: at(part.start, axis),
        length: at(part.shape, axis),
        stride: at(strides, axis),
      })),
    );
    task.blocks.free(source);
  }
  return [resultOf(block)];
}
