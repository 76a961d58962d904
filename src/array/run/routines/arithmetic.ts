// The routines that calculate.
import { addon, bundledLibrary } from "../../../core/addon.js";
import type { Product } from "../../../core/addon-types.js";
import { readBlock } from "../../../core/blocks.js";
import { type Box, cellsIn, denseStrides, type Shape } from "../../../core/boxes.js";
import { type DType, isFloat, itemSize } from "../../../core/dtypes.js";
import { at, product } from "../../../core/lists.js";
import type { TaskResult } from "../../../graph/task.js";
import type { Reduction } from "../descriptions.js";
import { emptyState, finishState } from "../reductions.js";
import { resultOf, type RoutineTask } from "../routine-task.js";

/** Its second result is the last totals, from which the next block along the axis goes on. */
export async function accumulate(
  task: RoutineTask,
  { reducer, axis }: { reducer: string; axis: number },
): Promise<TaskResult[]> {
  const [[cells], { shape }, [before]] = [await task.load(0), task.boxOf(0), task.inputs];
  const totals = task.blocks.allocate(cells.bytes / at(shape, axis));
  if (before) readBlock(at(before.blocks, 0), totals.id);
  addon().accumulate(
    reducer,
    product(shape.slice(0, axis)),
    at(shape, axis),
    product(shape.slice(axis + 1)),
    cells.id,
    totals.id,
    before !== undefined,
  );
  return [resultOf(cells), resultOf(totals)];
}

/** The first axis of `block` is that of the groups. */
export async function foldIntoGroups(
  task: RoutineTask,
  { reductions, axes }: { reductions: readonly Reduction[]; axes: readonly number[] },
  { block, isFinal }: { block: Box; isFinal: boolean },
): Promise<TaskResult[]> {
  const [cellsEach = 1, ...strides] = denseStrides(block.shape, at(reductions, 0).order);
  const layout = {
    start: block.start.slice(1),
    offset: 0,
    strides: strides.map((stride, axis) => (axes.includes(axis) ? 0 : stride)),
  };
  const states = reductions.map((reduction) => emptyState(reduction, cellsIn(block), task.blocks));
  const groups = { first: at(block.start, 0), count: at(block.shape, 0), cellsEach };
  for (const read of task.reads.keys())
    await task.fill(
      read,
      states.map(({ id }) => ({ ...layout, memory: id })),
      groups,
    );
  return states.map((state, place) =>
    resultOf(isFinal ? finishState(at(reductions, place), state, block.shape, task.blocks) : state),
  );
}

interface Multiplication extends Pick<Product, "isLeftTurned" | "isRightTurned"> {
  readonly type: DType;
  readonly ranks: { readonly batch: number; readonly rows: number };
}

/** Its reads are pairs of panels. */
export async function multiplyPanels(
  task: RoutineTask,
  { type, ranks, ...turns }: Multiplication,
  shape: Shape,
): Promise<TaskResult[]> {
  if (isFloat(type)) addon().loadBlas(bundledLibrary("libopenblas"));
  const count = product(shape.slice(0, ranks.batch));
  const rows = product(shape.slice(ranks.batch, ranks.batch + ranks.rows));
  const columns = product(shape.slice(ranks.batch + ranks.rows));
  const block = task.blocks.allocate(product(shape) * itemSize(type));
  for (let read = 0; read < task.reads.length; read += 2) {
    const [[left], [right]] = [await task.load(read), await task.load(read + 1)];
    const depth = cellsIn(task.boxOf(read)) / count / rows;
    addon().multiplyMatrices(
      type,
      { count, rows, columns, depth, ...turns, adds: read > 0 },
      left.id,
      right.id,
      block.id,
    );
    task.blocks.free(left);
    task.blocks.free(right);
  }
  return [resultOf(block)];
}
