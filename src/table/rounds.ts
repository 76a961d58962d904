// Divides the tasks that make a table's rows into rounds. A round is started only when the reader wants more rows,
// so the size of a round is what gives back-pressure.
import { at } from "../core/lists.js";
import type { LoweringContext } from "../graph/lazy.js";
import { addTask, type Input, type LocalOperation, noResult, type TaskResult } from "../graph/task.js";
import { batchBytes, type RowBatch } from "./columns.js";
import { BatchResultBuilder } from "./serialization.js";

/** A task whose result is some record batches. */
export interface RowsTask {
  readonly input: Input;
  /** The estimated size of its result. */
  readonly bytes: number;
  /** Whether its rows stay in this thread's memory until it has run. */
  readonly isHeld: boolean;
}

/**
 * How far the work runs ahead of the reader of the rows. `"all"` does all of it at once, `"one round"` stays one round
 * ahead, and `"none"` does only what is asked for.
 */
export type ReadAhead = "all" | "one round" | "none";

/** A round's rows take a sixth of the memory, so the round being read and the one prefetched take a third. */
const roundsInMemory = 6;
/** Rounds double in size up to this many tasks for each worker, so that few workers idle at a round's end. */
const mostTasksPerWorker = 4;

const uploadRowsOperation: LocalOperation = {
  name: "upload",
  perform(batch, _inputs, { blocks }) {
    const result = new BatchResultBuilder(blocks);
    result.add(batch as RowBatch);
    return result.results;
  },
};

/** A task for each record batch that this thread holds, which makes the batch available to other tasks. */
export async function* uploadAll(
  batches: AsyncIterable<RowBatch> | Iterable<RowBatch>,
): AsyncGenerator<RowsTask, void> {
  for await (const batch of batches) {
    const bytes = batchBytes(batch);
    if (batch.length > 0)
      yield {
        input: addTask(uploadRowsOperation, batch, [], { scratch: 0, output: bytes }),
        bytes,
        isHeld: true,
      };
  }
}

/** Divides tasks into rounds, each limited in its number of tasks and in its bytes. */
export async function* inRounds(
  tasks: AsyncIterable<RowsTask>,
  run: LoweringContext,
  readAhead: ReadAhead,
): AsyncGenerator<RowsTask[], void> {
  const mostBytes = Math.min(run.usableBytes, run.memoryLimit) / roundsInMemory;
  let mostTasks = { all: Infinity, "one round": run.workers, none: 1 }[readAhead];
  let round: RowsTask[] = [];
  let bytes = 0;
  for await (const task of tasks) {
    round.push(task);
    if (readAhead !== "all" || task.isHeld) bytes += task.bytes;
    if (round.length < mostTasks && bytes < mostBytes) continue;
    yield round;
    round = [];
    bytes = 0;
    mostTasks = Math.max(mostTasks, Math.min(2 * mostTasks, mostTasksPerWorker * run.workers));
  }
  if (round.length > 0) yield round;
}

/**
 * Runs a round, and gives what `take` makes of each task's result. `take` is called on this thread as soon as a result
 * exists, so that the result does not stay in the memory budget until the round ends.
 */
export async function runRound<T>(
  round: readonly RowsTask[],
  run: LoweringContext,
  take: (result: TaskResult) => T,
): Promise<T[]> {
  const taken: T[] = [];
  const collect: LocalOperation = {
    name: "collect",
    perform(place, inputs) {
      taken[place as number] = take(at(inputs, 0));
      return [noResult];
    },
  };
  await run.runNow(
    round.map(({ input }, place) => addTask(collect, place, [input], { scratch: 0, output: 0 })),
  );
  // The tasks may outlive the round, and must not hold on to its rows through `taken`.
  return taken.splice(0);
}
