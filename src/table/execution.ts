// Executes a table's plan. Its origin gives tasks that output record batches, each step that the scan cannot do itself
// adds a task after each of those, and the tasks are run in rounds.
//
// For example, `table.filter(f).mapBatches(g).select("a")` over 8 partitions is 8 scan tasks, which apply f, and 8
// transform tasks, which call g and select "a".
import { TilewiseError } from "../core/errors.js";
import { garbageAllowance, noteGarbage } from "../core/garbage.js";
import { at, sum } from "../core/lists.js";
import { usableMemory } from "../core/machine.js";
import { formatSize } from "../core/sizes.js";
import type { LoweringContext } from "../graph/lazy.js";
import { addTask, type NamedOperation, type Operation } from "../graph/task.js";
import {
  NeedsPackages,
  placeFunction,
  type Placement,
  type UserFunction,
} from "../scheduler/serialization/callables.js";
import { fieldsOfArrow } from "./arrow/arrow-types.js";
import { batchesOfArrow } from "./arrow/from-arrow.js";
import { batchBytes, type Field, type RowBatch } from "./columns.js";
import { batchesIn, headersIn } from "./serialization.js";
import { inRounds, type ReadAhead, type RowsTask, runRound, uploadAll } from "./rounds.js";
import { sliceBatch } from "./rows.js";
import { targetBatchBytes, planTableScan, scanTasks } from "./scan/scan-plan.js";
import { splitScan, type TablePlan, type TableStep, withStep } from "./table-plan.js";
import { checkSameFields, type TransformStep } from "./transform-task.js";

/** A transform task holds a copy of its input, what its steps make of that, and a copy of what they make. */
const transformCopies = 3;
/** The share of the machine's memory that a computed table may fill. */
const largestTableShare = 0.75;
/** Batches that the reader has dropped may reach this many times the usual allowance before they are collected. */
const readerGarbageFactor = 4;

/** Decides where a user's function runs, after loading any packages that the decision needs. */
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

/**
 * The operations that do some steps. Each user's function starts a new one, since it has its own name, retries and
 * placement. Filters and selections join the operation before them.
 */
async function operationsFor(steps: readonly TableStep[], run: LoweringContext): Promise<NamedOperation[]> {
  const operations: NamedOperation[] = [];
  for (const step of steps) {
    const last = operations.at(-1)?.payload as TransformStep[] | undefined;
    if (step.kind === "map") {
      const { name, retries } = step.callee;
      const { callable, onCallingThread, reason } = await placeWhenReady(step.callee, run);
      operations.push({
        name,
        retries,
        onCallingThread,
        reason,
        handler: "transform",
        payload: [{ kind: "map", name, callable, fields: step.fields }] satisfies TransformStep[],
      });
    } else if (last) last.push(step);
    else operations.push({ name: step.kind, handler: "transform", payload: [step] });
  }
  return operations;
}

function addTransform(operation: Operation, { input, bytes, isHeld }: RowsTask): RowsTask {
  return {
    input: addTask(operation, undefined, [input], { scratch: transformCopies * bytes, output: bytes }),
    bytes,
    isHeld,
  };
}

async function* firstRows(
  plan: TablePlan,
  count: number,
  run: LoweringContext,
): AsyncGenerator<RowBatch, void> {
  let left = count;
  for await (const batch of batchesOf(plan, run, "none")) {
    yield batch.length > left ? sliceBatch(batch, 0, left) : batch;
    left -= batch.length;
    if (left <= 0) return;
  }
}

/** The record batches of an origin that this thread produces. It is undefined for an array, which tasks read. */
function localBatches(
  { origin }: TablePlan,
  run: LoweringContext,
): AsyncIterable<RowBatch> | Iterable<RowBatch> | undefined {
  if (origin.kind === "memory")
    return batchesOfArrow(
      fieldsOfArrow(run.operation, origin.rows.schema),
      origin.rows,
      targetBatchBytes(run),
    );
  if (origin.kind === "limit") return firstRows(origin.plan, origin.count, run);
  return origin.kind === "producer" ? origin.producer.batches(run) : undefined;
}

/** The tasks that output a plan's rows, in the order of the rows. */
export async function* tasksOfTable(plan: TablePlan, run: LoweringContext): AsyncGenerator<RowsTask, void> {
  const scan =
    plan.origin.kind === "array" ? splitScan(plan.origin.table, plan.steps, run.optimize) : undefined;
  const operations = await operationsFor(scan?.later ?? plan.steps, run);
  const tasks = scan
    ? scanTasks(planTableScan(scan.request, run), run)
    : uploadAll(localBatches(plan, run) ?? []);
  for await (const task of tasks)
    yield operations.reduce((earlier, operation) => addTransform(operation, earlier), task);
}

/** A function that adds up the bytes of a table being computed, and throws before they would end the process. */
function sizeGuard(operation: string): (bytes: number) => void {
  let held = 0;
  return (bytes) => {
    held += bytes;
    if (held <= largestTableShare * usableMemory()) return;
    throw new TilewiseError(
      "TOO_LARGE",
      operation,
      `the table takes more than ${formatSize(held - bytes)}, and does not fit in memory`,
      { remedy: "Use batches or writeTable." },
    );
  };
}

/** The record batches of a plan, in order. It checks that all have the same fields. */
export async function* batchesOf(
  plan: TablePlan,
  run: LoweringContext,
  readAhead: ReadAhead,
): AsyncGenerator<RowBatch, void> {
  const guard = readAhead === "all" ? sizeGuard(run.operation) : undefined;
  const direct = plan.steps.length === 0 ? localBatches(plan, run) : undefined;
  if (direct) {
    for await (const batch of direct) {
      guard?.(batchBytes(batch));
      yield batch;
    }
    return;
  }
  const rounds = inRounds(tasksOfTable(plan, run), run, readAhead);
  const runNextRound = async (): Promise<RowBatch[] | undefined> => {
    const { done, value } = await rounds.next();
    if (done) return undefined;
    const results = await runRound(value, run, (result) => {
      guard?.(sum(headersIn(result).map(({ bytes }) => bytes)));
      return [...batchesIn(result)];
    });
    return results.flat();
  };
  let prefetched: Promise<RowBatch[] | undefined> | undefined;
  let fields = plan.fields;
  try {
    for (let batches = await runNextRound(); batches; batches = await (prefetched ?? runNextRound())) {
      prefetched = readAhead === "one round" ? runNextRound() : undefined;
      // A failure of the prefetched round is thrown when it is awaited, and must not count as unhandled until then.
      prefetched?.catch(() => undefined);
      const bytes = sum(batches.map(batchBytes));
      // Batches are popped, and never put in a variable, so that this generator holds none that it has yielded.
      batches.reverse();
      while (batches.length > 0) {
        const found = at(batches, batches.length - 1).fields;
        fields ??= found;
        checkSameFields(run.operation, fields, found);
        yield batches.pop() as RowBatch;
      }
      if (readAhead !== "all") noteGarbage(bytes, garbageAllowance(run.memoryLimit) * readerGarbageFactor);
    }
  } finally {
    await prefetched?.catch(() => undefined);
    await rounds.return();
  }
}

/** Counts a plan's rows, reading as few columns as it can. */
export async function countRows(plan: TablePlan, run: LoweringContext): Promise<number> {
  const tasks = tasksOfTable(withStep(plan, { kind: "select", columns: [] }), run);
  let count = 0;
  for await (const round of inRounds(tasks, run, "all"))
    count += sum(await runRound(round, run, (result) => sum(headersIn(result).map(({ length }) => length))));
  return count;
}

/** A plan's fields. If they are unknown, it runs until the first batch, and a plan that then gives no rows has none. */
export async function fieldsOfPlan(plan: TablePlan, run: LoweringContext): Promise<readonly Field[]> {
  if (plan.fields) return plan.fields;
  for await (const { fields } of batchesOf(plan, run, "none")) return fields;
  return [];
}
