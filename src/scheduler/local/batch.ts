// A batch is several tasks run in a row by one thread. Results that only the batch needs never leave it.
import { addon } from "../../core/addon.js";
import { isPooled } from "../../core/blocks.js";
import { abortError } from "../../core/errors.js";
import { at } from "../../core/lists.js";
import type { IoCounts, Operation, TaskResult } from "../../graph/task.js";
import { clock } from "../recorder.js";
import type { RunState } from "../run-task.js";

/** A batch's values are numbered: first its inputs, then the outputs of each step in turn. */
export interface Step<O = Operation> {
  readonly operation: O;
  readonly argument: unknown;
  readonly inputs: readonly number[];
  /** For each output, how often it is used, in this batch or later. */
  readonly uses: readonly number[];
  /** Whether to run it even when the batch is overdue, to spare a large input its journey. */
  readonly follows: boolean;
}

export interface Outcome<R = TaskResult, E = unknown> {
  /** The start and the duration of each step that succeeded. The steps after those did not run. */
  readonly times: readonly (readonly [number, number])[];
  /** The outputs that are still needed, by number. */
  readonly results: readonly (readonly [number, R])[];
  /** What the next step threw, if it did. */
  readonly failure: { readonly error: E } | undefined;
  readonly traffic: IoCounts;
}

// Estimates can be wrong. After this long, the remaining steps go back to be shared among all workers.
const overdueMilliseconds = 20;

export function releaseResult({ blocks }: TaskResult): void {
  for (const block of blocks) if (isPooled(block)) addon().releaseBlock(block.id);
}

export async function runBatch(
  state: RunState,
  inputs: readonly TaskResult[],
  steps: readonly Step[],
  isStopped: () => boolean,
): Promise<Outcome> {
  const values = [...inputs];
  const uses = inputs.map(() => Infinity);
  const times: [number, number][] = [];
  const traffic = { bytesRead: 0, bytesWritten: 0 };
  const checkStop = (): void => {
    if (isStopped()) throw abortError("a task", undefined);
  };
  const changeUses = (value: number, change: number): void => {
    uses[value] = (uses[value] ?? 0) + change;
    if (uses[value] === 0) releaseResult(at(values, value));
  };

  let failure: Outcome["failure"];
  const started = clock();
  let now = started;
  for (const step of steps) {
    if (isStopped() || (now - started > overdueMilliseconds && !step.follows)) break;
    try {
      const given = step.inputs.map((input) => at(values, input));
      const results = await state.runTask(step.operation, step.argument, given, { io: traffic, checkStop });
      for (const [index, count] of step.uses.entries())
        changeUses(values.push(at(results, index)) - 1, count);
    } catch (error) {
      failure = { error };
      break;
    }
    for (const input of step.inputs) changeUses(input, -1);
    const ended = clock();
    times.push([now, ended - now]);
    now = ended;
  }
  const results = [...values.entries()].filter(([value]) => value >= inputs.length && at(uses, value) > 0);
  try {
    state.check();
  } catch (error) {
    for (const [, result] of results) releaseResult(result);
    return { times: [], results: [], failure: { error }, traffic };
  }
  return { times, results, failure, traffic };
}
