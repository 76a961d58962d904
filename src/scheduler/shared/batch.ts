// Runs a batch: several tasks in a row on one thread. Results that only the batch needs never leave it.
//
// A batch numbers its values: first its inputs, then the outputs of each task in order. In a batch that computes
// g(f(a, b)), a and b are 0 and 1, f takes [0, 1] and gives 2, and g takes [2] and gives 3. Only 3 is returned.
import { addon } from "../../core/addon.js";
import { isPooled } from "../../core/blocks.js";
import { abortError } from "../../core/errors.js";
import { at } from "../../core/lists.js";
import { type IoCounts, noIo, type Operation, type TaskResult } from "../../graph/task.js";
import { clock } from "../recorder.js";
import type { RunState } from "./run-state.js";

/** One task of a batch. In a message, its operation is a number. */
export interface BatchTask<O = Operation> {
  readonly operation: O;
  readonly argument: unknown;
  /** The numbers of the values that it takes. */
  readonly inputs: readonly number[];
  /** For each output, how often it is used, in this batch or later. */
  readonly uses: readonly number[];
  /** Whether it runs even when the batch is overdue, so that its large input need not be sent to another worker. */
  readonly isFollower: boolean;
}

/** What came of running a batch. */
export interface BatchOutcome<R = TaskResult, E = unknown> {
  /** The start and the duration of each task that succeeded. The tasks after those did not run. */
  readonly times: readonly (readonly [number, number])[];
  /** The outputs that are still needed, by number. */
  readonly results: readonly (readonly [number, R])[];
  /** What the first task without a time threw, if it failed. */
  readonly failure: { readonly error: E } | undefined;
  readonly io: IoCounts;
}

/** Estimates can be wrong, so after this long a batch returns its remaining tasks, to be shared among all workers. */
const overdueMilliseconds = 30;

/** Frees those blocks of a result that are in memory. */
export function releaseResult({ blocks }: TaskResult): void {
  for (const block of blocks) if (isPooled(block)) addon().releaseBlock(block.id);
}

/** Runs tasks in order until one fails, the run stops or the batch is overdue. The caller owns the results. */
export async function runBatch(
  state: RunState,
  inputs: readonly TaskResult[],
  tasks: readonly BatchTask[],
  isStopped: () => boolean,
): Promise<BatchOutcome> {
  const values = [...inputs];
  // The inputs belong to the caller, so their counts must never reach zero.
  const uses = inputs.map(() => Infinity);
  const times: [number, number][] = [];
  const io = noIo();
  const checkStop = (): void => {
    if (isStopped()) throw abortError("a task", undefined);
  };
  const changeUses = (value: number, change: number): void => {
    uses[value] = (uses[value] ?? 0) + change;
    if (uses[value] === 0) releaseResult(at(values, value));
  };

  let failure: BatchOutcome["failure"];
  const started = clock();
  let now = started;
  for (const task of tasks) {
    if (isStopped() || (now - started > overdueMilliseconds && !task.isFollower)) break;
    try {
      const given = task.inputs.map((input) => at(values, input));
      const results = await state.runTask(task.operation, task.argument, given, { io, checkStop });
      for (const [index, count] of task.uses.entries()) {
        values.push(at(results, index));
        changeUses(values.length - 1, count);
      }
    } catch (error) {
      failure = { error };
      break;
    }
    for (const input of task.inputs) changeUses(input, -1);
    const ended = clock();
    times.push([now, ended - now]);
    now = ended;
  }
  const results = [...values.entries()].filter(([value]) => value >= inputs.length && at(uses, value) > 0);
  try {
    state.check();
  } catch (error) {
    for (const [, result] of results) releaseResult(result);
    return { times: [], results: [], failure: { error }, io };
  }
  return { times, results, failure, io };
}
