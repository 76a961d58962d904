// The routines that sort and search uint64 keys.
import { addon } from "../../../core/addon.js";
import { type PooledBlock, readBlockBox } from "../../../core/blocks.js";
import { wholeBox } from "../../../core/boxes.js";
import { at, sum } from "../../../core/lists.js";
import { noResult, type TaskResult } from "../../../graph/task.js";
import { resultOf, type RoutineTask } from "../routine-task.js";

const keySize = 8;

/** The ranks that a task keeps. */
interface Ranks {
  readonly first: number;
  readonly count: number;
}

/** With a spacing, the result is a run to be merged: it keeps its keys, and gives samples of them. */
interface Sampling {
  readonly spacing: number | undefined;
}

/** `columns` are the keys, and any values that go with them. */
function sortColumns(
  task: RoutineTask,
  columns: readonly PooledBlock[],
  length: number,
  { first, count }: Ranks,
  spacing: number | undefined,
): TaskResult[] {
  const keys = at(columns, 0);
  const rows = keys.bytes / keySize / length;
  addon().sortRows(rows, length, first, first + count, keys.id, columns[1]?.id);
  const kept = columns.slice(spacing === undefined ? -1 : 0).map((column) => {
    if (count === length) return column;
    const block = task.blocks.allocate(rows * count * keySize);
    addon().copyCells([rows, count], keySize, [block.id, 0, [count, 1]], [column.id, first, [length, 1]]);
    return block;
  });
  if (spacing === undefined) return [resultOf(...kept), noResult];
  const samples = new BigUint64Array(Math.floor(count / spacing));
  if (samples.length > 0)
    addon().copyCells(
      [samples.length],
      keySize,
      [samples, 0, [1]],
      [keys.id, first + spacing - 1, [spacing]],
    );
  return [resultOf(...kept), { value: samples, blocks: [] }];
}

export async function sortLanes(
  task: RoutineTask,
  { spacing }: Sampling,
  ranks: Ranks,
): Promise<TaskResult[]> {
  return sortColumns(task, await task.load(0), task.boxOf(0).shape.at(-1) ?? 1, ranks, spacing);
}

/** Takes a window of each input. */
export function mergeRuns(
  task: RoutineTask,
  { spacing }: Sampling,
  request: Ranks & { windows: readonly (readonly [start: number, length: number])[] },
): TaskResult[] {
  const total = sum(request.windows.map(([, length]) => length));
  const columns = at(task.inputs, 0).blocks.map((_, column) => {
    const joined = task.blocks.allocate(total * keySize);
    let offset = 0;
    for (const [input, [start, length]] of request.windows.entries()) {
      const block = at(at(task.inputs, input).blocks, column);
      const target = { memory: joined.id, start: [start], offset, strides: [1] };
      readBlockBox(
        block,
        wholeBox([block.bytes / keySize]),
        { start: [start], shape: [length] },
        keySize,
        target,
      );
      offset += length;
    }
    return joined;
  });
  return sortColumns(task, columns, total, request, spacing);
}

export async function searchTable(task: RoutineTask, side: "left" | "right"): Promise<TaskResult[]> {
  const [[keys], table] = [await task.load(0), at(at(task.inputs, 0).blocks, 0)];
  task.blocks.withMemory(table, (memory) => {
    addon().searchKeys(table.bytes / keySize, memory, keys.bytes / keySize, keys.id, side);
  });
  return [resultOf(keys)];
}
