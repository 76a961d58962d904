// The tasks of the sort routine. Each has two results: its block, and for a block of a sorted run, samples of its keys.
import { addon, addonWith } from "../../core/addon.js";
import type { Memory, StridedBuffer } from "../../core/addon-types.js";
import { type PooledBlock, readBlockBox } from "../../core/blocks.js";
import { wholeBox } from "../../core/boxes.js";
import { at, sum } from "../../core/lists.js";
import { noResult, type TaskResult } from "../../graph/task.js";
import { resultOf, type StageTask } from "../run/stage-task.js";

/** native/routines/sort.cc */
interface Native {
  /** Sorts each row of uint64 keys stably and in place, but may leave anything in the cells outside `first` to `stop`. */
  sortRows(
    rows: number,
    length: number,
    first: number,
    stop: number,
    keys: Memory,
    values: Memory | undefined,
  ): void;
}

/** The size of a key, and of a value that goes with it. */
export const sortKeyBytes = 8;

/** A lane of keys up to this long is sorted whole, by the network of native/routines/short_sorts.h. */
export const longestNetworkLane = 64;

/** The ranks of each lane that a task keeps. */
interface Ranks {
  readonly first: number;
  readonly count: number;
}

/**
 * With a spacing, the result is part of a sorted run that will be merged: it keeps its keys, and has samples of them.
 */
interface Sampling {
  readonly sampleSpacing: number | undefined;
}

/** Sorts keys, and the values that go with them, in place. */
export function sortInPlace(keys: BigUint64Array, values: BigUint64Array): void {
  if (keys.length > 0) addonWith<Native>().sortRows(1, keys.length, 0, keys.length, keys, values);
}

/** Sorts rows of `length` cells. `columns` are the keys, and any values that go with them. */
function sortColumns(
  task: StageTask,
  columns: readonly PooledBlock[],
  length: number,
  { first, count }: Ranks,
  { sampleSpacing }: Sampling,
): TaskResult[] {
  const keys = at(columns, 0);
  const rows = keys.bytes / sortKeyBytes / length;
  addonWith<Native>().sortRows(rows, length, first, first + count, keys.id, columns[1]?.id);
  const wantedRanks = (column: PooledBlock): PooledBlock => {
    if (count === length) return column;
    const block = task.blocks.allocate(rows * count * sortKeyBytes);
    addon().copyCells(
      [rows, count],
      sortKeyBytes,
      [block.id, 0, [count, 1]],
      [column.id, first, [length, 1]],
    );
    return block;
  };
  if (sampleSpacing === undefined) return [resultOf(wantedRanks(at(columns, columns.length - 1))), noResult];

  const samples = new BigUint64Array(Math.floor(count / sampleSpacing));
  const sampled: StridedBuffer = [keys.id, first + sampleSpacing - 1, [sampleSpacing]];
  if (samples.length > 0) addon().copyCells([samples.length], sortKeyBytes, [samples, 0, [1]], sampled);
  return [resultOf(...columns.map(wantedRanks)), { value: samples, blocks: [] }];
}

/** Sorts each lane of the task's one read. */
export async function sortLanes(task: StageTask, sampling: Sampling, ranks: Ranks): Promise<TaskResult[]> {
  return sortColumns(task, await task.load(0), task.boxOf(0).shape.at(-1) ?? 1, ranks, sampling);
}

/** What a merge takes of one block of a sorted run. */
export type BlockWindow = readonly [start: number, length: number];

export interface MergeArgument extends Ranks {
  /** One window for each of the task's inputs. The ranks count among the cells of these. */
  readonly windows: readonly BlockWindow[];
}

/** Puts a window of each input end to end, and sorts them together. */
export function mergeRuns(task: StageTask, sampling: Sampling, argument: MergeArgument): TaskResult[] {
  const total = sum(argument.windows.map(([, length]) => length));
  const columns = at(task.inputs, 0).blocks.map((_, column) => {
    const joined = task.blocks.allocate(total * sortKeyBytes);
    let offset = 0;
    for (const [input, [start, length]] of argument.windows.entries()) {
      const block = at(at(task.inputs, input).blocks, column);
      const target = { memory: joined.id, start: [start], offset, strides: [1] };
      readBlockBox(
        block,
        wholeBox([block.bytes / sortKeyBytes]),
        { start: [start], shape: [length] },
        sortKeyBytes,
        target,
      );
      offset += length;
    }
    return joined;
  });
  return sortColumns(task, columns, total, argument, sampling);
}
