// Runs a table's plan as rounds of tasks. How much a round takes on is what gives back-pressure.
import { TilewiseError } from "../core/errors.js";
import { garbageAllowance, noteGarbage } from "../core/garbage.js";
import { at, sum } from "../core/lists.js";
import { usableMemory } from "../core/machine.js";
import { formatSize } from "../core/sizes.js";
import type { LoweringContext } from "../graph/lazy.js";
import {
  addTask,
  type Input,
  type LocalOperation,
  type NamedOperation,
  noResult,
  type Operation,
  type TaskResult,
} from "../graph/task.js";
import { NeedsPackages, placeFunction, type Placement, type UserFunction } from "../scheduler/serialization/callables.js";
import { batchesOfArrow, fieldsOfArrow } from "./arrow/from-arrow.js";
import { batchBytes, type Field, type RowBatch } from "./columns.js";
import { batchesIn, BatchResult, layoutsIn } from "./packing.js";
import { sliceBatch } from "./rows.js";
import { partBytes, planScan, scanParts } from "./scan/scan-plan.js";
import { splitScan, type TablePlan, type TableStep, withStep } from "./table-plan.js";
import { checkSameFields, type TransformStep } from "./transforming.js";

/** A task whose result is some batches. */
export interface Part {
  readonly input: Input;
  readonly bytes: number;
  /** Whether its rows are in this thread's memory until it has run. */
  readonly isHeld: boolean;
}

/** `"whole"` does all at once. `"steady"` keeps one round ahead of its reader, and `"sparing"` does only what is asked for. */
export type Pace = "whole" | "steady" | "sparing";

const uploading: LocalOperation = {
  name: "upload",
  perform(batch, _inputs, { blocks }) {
    const result = new BatchResult(blocks);
    result.add(batch as RowBatch);
    return result.results;
  },
};

async function placeWhenReady(callee: UserFunction, run: LoweringContext): Promise<Placement> {
  for (;;) {
    try {
      return placeFunction(callee, run);
    } catch (error) {
      if (!(error instanceof NeedsPackages)) throw error;
      await error.ready;
    }
  }
}

/** Each function has a task of its own, since each has its own name, retries and place. */
async function operationsFor(steps: readonly TableStep[], run: LoweringContext): Promise<NamedOperation[]> {
  const operations: NamedOperation[] = [];
  for (const step of steps) {
    const last = operations.at(-1)?.payload as TransformStep[] | undefined;
    if (step.kind === "map") {
      const [{ name, retries }, { callable, onCallingThread: staysHere, reason }] = [
        step.callee,
        await placeWhenReady(step.callee, run),
      ];
      operations.push({
        name,
        retries,
        onCallingThread: staysHere,
        reason,
        handler: "transform",
        payload: [{ kind: "map", name, callable, fields: step.fields }] satisfies TransformStep[],
      });
    } else if (last) last.push(step);
    else operations.push({ name: step.kind, handler: "transform", payload: [step] });
  }
  return operations;
}

function throughOperation(operation: Operation, { input, bytes, isHeld }: Part): Part {
  return {
    input: addTask(operation, undefined, [input], { scratch: 3 * bytes, output: bytes }),
    bytes,
    isHeld,
  };
}

export async function* uploadAll(
  batches: AsyncIterable<RowBatch> | Iterable<RowBatch>,
): AsyncGenerator<Part, void> {
  for await (const batch of batches) {
    const bytes = batchBytes(batch);
    if (batch.length > 0)
      yield { input: addTask(uploading, batch, [], { scratch: 0, output: bytes }), bytes, isHeld: true };
  }
}

async function* firstRows(
  plan: TablePlan,
  count: number,
  run: LoweringContext,
): AsyncGenerator<RowBatch, void> {
  let left = count;
  for await (const batch of batchesOf(plan, run, "sparing")) {
    yield batch.length > left ? sliceBatch(batch, 0, left) : batch;
    if ((left -= batch.length) <= 0) return;
  }
}

function batchesMadeHere(
  { origin }: TablePlan,
  run: LoweringContext,
): AsyncIterable<RowBatch> | Iterable<RowBatch> | undefined {
  if (origin.kind === "memory")
    return batchesOfArrow(fieldsOfArrow(run.operation, origin.rows.schema), origin.rows, partBytes(run));
  if (origin.kind === "limit") return firstRows(origin.plan, origin.count, run);
  return origin.kind === "producer" ? origin.producer.batches(run) : undefined;
}

export async function* partsOfTable(plan: TablePlan, run: LoweringContext): AsyncGenerator<Part, void> {
  const scan =
    plan.origin.kind === "array" ? splitScan(plan.origin.source, plan.steps, run.optimize) : undefined;
  const operations = await operationsFor(scan?.later ?? plan.steps, run);
  for await (const part of scan
    ? scanParts(planScan(scan.request, run), run)
    : uploadAll(batchesMadeHere(plan, run) ?? []))
    yield operations.reduce((earlier, operation) => throughOperation(operation, earlier), part);
}

/** The parts of each round. */
export async function* inRounds(
  parts: AsyncIterable<Part>,
  run: LoweringContext,
  pace: Pace,
): AsyncGenerator<Part[], void> {
  const room = Math.min(run.usableBytes, run.memoryLimit) / 6;
  let [round, bytes, most] = [
    [] as Part[],
    0,
    pace === "whole" ? Infinity : pace === "steady" ? run.workers : 1,
  ];
  for await (const part of parts) {
    round.push(part);
    if (pace !== "whole" || part.isHeld) bytes += part.bytes;
    if (round.length < most && bytes < room) continue;
    yield round;
    [round, bytes, most] = [[], 0, Math.max(most, Math.min(2 * most, 4 * run.workers))];
  }
  if (round.length > 0) yield round;
}

/** Has a task on this thread take each part's result as soon as it is made, so that it never waits in the budget. */
async function receive<T>(
  round: readonly Part[],
  run: LoweringContext,
  take: (result: TaskResult) => T,
): Promise<T[]> {
  const taken: T[] = [];
  const receiving: LocalOperation = {
    name: "collect",
    perform: (place, inputs) => ((taken[place as number] = take(at(inputs, 0))), [noResult]),
  };
  await run.runNow(
    round.map(({ input }, place) => addTask(receiving, place, [input], { scratch: 0, output: 0 })),
  );
  // The tasks may outlive the round, and must not keep its rows.
  return taken.splice(0);
}

/** Running out of memory would end the process. */
function holdingGuard(operation: string): (bytes: number) => void {
  let held = 0;
  return (bytes) => {
    if ((held += bytes) <= 0.75 * usableMemory()) return;
    throw new TilewiseError(
      "TOO_LARGE",
      operation,
      `the table takes more than ${formatSize(held - bytes)}, and does not fit in memory`,
      { remedy: "Use batches or writeTable." },
    );
  };
}

export async function* batchesOf(
  plan: TablePlan,
  run: LoweringContext,
  pace: Pace,
): AsyncGenerator<RowBatch, void> {
  const hold = pace === "whole" ? holdingGuard(run.operation) : undefined;
  const direct = plan.steps.length === 0 ? batchesMadeHere(plan, run) : undefined;
  if (direct) {
    for await (const batch of direct) {
      hold?.(batchBytes(batch));
      yield batch;
    }
    return;
  }
  const rounds = inRounds(partsOfTable(plan, run), run, pace);
  const start = async (): Promise<RowBatch[] | undefined> => {
    const { done, value } = await rounds.next();
    if (done) return undefined;
    return (
      await receive(
        value,
        run,
        (result) => (hold?.(sum(layoutsIn(result).map(({ bytes }) => bytes))), [...batchesIn(result)]),
      )
    ).flat();
  };
  let [ahead, fields] = [undefined as Promise<RowBatch[] | undefined> | undefined, plan.fields];
  try {
    for (let batches; (batches = await (ahead ?? start()));) {
      ahead = pace === "steady" ? start() : undefined;
      ahead?.catch(() => undefined);
      const bytes = sum(batches.map(batchBytes));
      batches.reverse();
      while (batches.length > 0) {
        checkSameFields(
          run.operation,
          (fields ??= at(batches, batches.length - 1).fields),
          at(batches, batches.length - 1).fields,
        );
        yield batches.pop() as RowBatch;
      }
      if (pace !== "whole") noteGarbage(bytes, garbageAllowance(run.memoryLimit) * 4);
    }
  } finally {
    await ahead?.catch(() => undefined);
    await rounds.return();
  }
}

export async function countRows(plan: TablePlan, run: LoweringContext): Promise<number> {
  let count = 0;
  for await (const round of inRounds(
    partsOfTable(withStep(plan, { kind: "select", columns: [] }), run),
    run,
    "whole",
  ))
    count += sum(await receive(round, run, (result) => sum(layoutsIn(result).map(({ length }) => length))));
  return count;
}

/** Runs as little of a plan as tells its fields. One that gives no rows, and does not know, has none. */
export async function fieldsOfPlan(plan: TablePlan, run: LoweringContext): Promise<readonly Field[]> {
  if (plan.fields) return plan.fields;
  for await (const { fields } of batchesOf(plan, run, "sparing")) return fields;
  return [];
}
