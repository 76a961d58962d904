// Writes rows to the staging array of a write.
//
// A sparse array takes rows in any order. A dense one needs whole boxes in row-major order, so its rows are first
// written to a temporary sparse array, which sorts them, and then copied from there one box at a time.
import type { RawRange, RawSchema } from "../../core/addon-types.js";
import { itemSize } from "../../core/dtypes.js";
import { at, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { addTask, type Input } from "../../graph/task.js";
import { takeSnapshot } from "../../tiledb/snapshot.js";
import type { StagedWrite } from "../../tiledb/writing/staged-write.js";
import type { Field } from "../columns.js";
import { encodeKey } from "../filter/keys.js";
import type { RowTest } from "../filter/predicate.js";
import type { Interval } from "../filter/value-sets.js";
import { inRounds, type RowsTask } from "../rounds.js";
import { countRows } from "../execution.js";
import { densePartitions } from "../scan/dense-partitions.js";
import { openStoredTable } from "../scan/open-table.js";
import { planTableScan, scanTasks } from "../scan/scan-plan.js";
import { type CellBox, defaultScanSettings, type KeyRange, type StoredTable } from "../scan/stored-table.js";
import { storedFields } from "../stored-fields.js";
import { planOfStoredTable } from "../table-plan.js";
import { duplicatesError, type RowsArgument, type RowsTarget, type RowsWritten } from "./write-task.js";

/** An array that is being written. */
export interface StagedArray {
  readonly stagedWrite: StagedWrite;
  readonly schema: RawSchema;
  readonly finalUri: string;
  readonly bufferBytes: number;
  /** The columns of the rows as they are given, before they are converted to the array's types. */
  readonly givenFields: readonly Field[];
}

const operation = "writeTable";

/** A write task holds its rows as they came, concatenated, and as libtiledb's tiles before and after their filters. */
const copiesInWrite = 4;
/** While it sorts rows for a sparse array, it has only the first two of those copies. */
const copiesInSort = 2;
/** What native/tiledb/global_order.cc takes for each row that it sorts. */
const sortBytesPerRow = 16;
/** A sparse write task's copies take at most this part of a worker's memory, which leaves room for its inputs. */
const sparseShareOfMemory = 2 / 3;
/** A dense write task's rows take at most an eighth, since the scan that sorts them needs memory too. */
const denseWritesPerWorker = 8;
/** Rows are not shared out between workers in fragments smaller than this, since every fragment slows later reads. */
const leastFragmentBytes = 4 * MiB;
/** A write task may exceed its size by this factor, so that inputs of uneven sizes do not leave a small fragment. */
const writeSlack = 1.25;

/** The most memory that a write task holds, as a multiple of its rows' bytes. Narrow rows take most while sorted. */
function copiesHeld({ schema, givenFields }: StagedArray): number {
  if (!schema.sparse) return copiesInWrite;
  const leastRowBytes = sum(
    givenFields.map(({ type }) => ("dtype" in type ? itemSize(type.dtype) : Int32Array.BYTES_PER_ELEMENT)),
  );
  return Math.max(copiesInWrite, copiesInSort + sortBytesPerRow / leastRowBytes);
}

/** Gives a function that adds a task to write the rows of some other tasks. */
function writeTasks(staged: StagedArray): (inputs: readonly RowsTask[], box?: RowsArgument) => Input {
  const { stagedWrite, schema, finalUri, bufferBytes } = staged;
  const payload: RowsTarget = {
    location: stagedWrite.staged,
    timestamp: stagedWrite.timestamp,
    finalUri,
    fields: storedFields(schema),
    domains: schema.dimensions.map(({ domain }) => domain),
    bufferBytes,
  };
  const writing = { name: "write", handler: "writeRows", payload };
  return (inputs, box) =>
    addTask(
      writing,
      box,
      inputs.map(({ input }) => input),
      { scratch: Math.ceil(copiesHeld(staged) * sum(inputs.map(({ bytes }) => bytes))), output: 0 },
    );
}

/** Opens what has been written to a staging array as a stored table. */
export async function openStaged({ stagedWrite }: StagedArray): Promise<StoredTable> {
  return openStoredTable(
    operation,
    await takeSnapshot(operation, stagedWrite.staged, [0, stagedWrite.timestamp]),
    defaultScanSettings,
  );
}

/** Divides a round's tasks into consecutive lists, each of which is the input of one write task. */
function inputsOfWrites(round: readonly RowsTask[], staged: StagedArray, run: LoweringContext): RowsTask[][] {
  const share = Math.max(sum(round.map(({ bytes }) => bytes)) / run.workers, leastFragmentBytes);
  const affordable = ((run.usableBytes / run.workers) * sparseShareOfMemory) / copiesHeld(staged);
  const mostBytes = Math.min(staged.bufferBytes, share, affordable);
  const lists: RowsTask[][] = [];
  let bytes = Infinity;
  for (const task of round) {
    bytes += task.bytes;
    if (bytes > writeSlack * mostBytes) {
      lists.push([]);
      bytes = task.bytes;
    }
    lists.at(-1)?.push(task);
  }
  return lists;
}

/** Writes rows to a sparse staging array. It throws if they have duplicates that the array does not allow. */
export async function stageSparse(
  staged: StagedArray,
  inputs: AsyncIterable<RowsTask>,
  run: LoweringContext,
): Promise<RowsWritten> {
  const write = writeTasks(staged);
  const written: RowsWritten[] = [];
  for await (const round of inRounds(inputs, run, "all")) {
    const tasks = inputsOfWrites(round, staged, run).map((inputs) => write(inputs));
    for (const result of await run.runNow(tasks)) written.push(result as RowsWritten);
  }
  const fragments = written.flatMap((result) => result.fragments);
  const rows = sum(written.map((result) => result.rows));
  await staged.stagedWrite.keepOnly(fragments);
  if (fragments.length > 1 && !staged.schema.allowsDuplicates) {
    // libtiledb sees duplicates only within a fragment. Between fragments, a read gives just one of them.
    const distinct = await countRows(planOfStoredTable(await openStaged(staged)), run);
    if (distinct !== rows) throw duplicatesError(staged.finalUri, `${rows} rows at ${distinct} positions`);
  }
  return { fragments, rows };
}

/** The tasks that read the rows of one box of a sparse array, in row-major order. */
function scanBox(sorted: StoredTable, { cells, box }: CellBox, run: LoweringContext): RowsTask[] {
  const columns = sorted.fields.map(({ name }) => name);
  const tests = box.flatMap(([low, high], axis): RowTest[] => [
    { kind: "compare", column: at(columns, axis), comparator: ">=", value: low },
    { kind: "compare", column: at(columns, axis), comparator: "<=", value: high },
  ]);
  const table: StoredTable = {
    ...sorted,
    order: "row-major",
    partitionCount: 1,
    distribution: [{ cells, box }],
  };
  return scanTasks(planTableScan({ table, columns, test: { kind: "and", tests } }, run), run);
}

/**
 * Copies the rows of a sparse array, which must fill their bounding box, to a dense one. It gives the fragments' names.
 */
export async function stageDense(
  staged: StagedArray,
  sorted: StoredTable,
  run: LoweringContext,
): Promise<string[]> {
  const { written = [] } = sorted;
  const write = writeTasks(staged);
  const whole = written.map(([low, high]): Interval => [low, BigInt(high) + 1n]);
  const target: StoredTable = { ...sorted, schema: staged.schema, order: "unordered" };
  const bytes = at(densePartitions(target, whole, 1), 0).cells * sum(sorted.cellBytes);
  const mostBytes = Math.min(staged.bufferBytes, run.usableBytes / run.workers / denseWritesPerWorker);
  const tasks = densePartitions(target, whole, Math.ceil(bytes / mostBytes)).map(({ region, cells }) => {
    const box = region.map(([low = 0, stop = 0]): KeyRange => [low, BigInt(stop) - 1n]);
    const ranges = box.map(([low, high], axis): RawRange => {
      const { type } = at(sorted.fields, axis);
      return [encodeKey(type, low), encodeKey(type, high)];
    });
    return write(scanBox(sorted, { cells, box }, run), ranges);
  });
  return ((await run.runNow(tasks)) as RowsWritten[]).flatMap(({ fragments }) => fragments);
}
