// Puts rows in the staging array of a write.
import type { RawRange, RawSchema } from "../../core/addon-types.js";
import { at, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { addTask, type Input } from "../../graph/task.js";
import { takeSnapshot } from "../../tiledb/snapshot.js";
import type { StagedWrite } from "../../tiledb/writing/staged-write.js";
import { encodeKey } from "../filter/keys.js";
import type { RowTest } from "../filter/predicate.js";
import type { Interval } from "../filter/value-sets.js";
import { countRows, inRounds, type Part } from "../running.js";
import { densePartitions } from "../scan/partitions.js";
import { planScan, scanParts } from "../scan/scan-plan.js";
import { defaultScan, type KeyRange, openSource, type TableSource } from "../scan/table-source.js";
import { storedFields } from "../stored-fields.js";
import { sourcePlan } from "../table-plan.js";
import { duplicatesError, type RowsArgument, type RowsTarget, type RowsWritten } from "./write-task.js";

/** An array that is being written. */
export interface StagedArray {
  readonly stagedWrite: StagedWrite;
  readonly schema: RawSchema;
  readonly finalUri: string;
  readonly bufferBytes: number;
}

const operation = "writeTable";

function writeTasks({
  stagedWrite,
  schema,
  finalUri,
  bufferBytes,
}: StagedArray): (parts: readonly Part[], box?: RowsArgument) => Input {
  const payload: RowsTarget = {
    location: stagedWrite.staged,
    timestamp: stagedWrite.timestamp,
    finalUri,
    fields: storedFields(schema),
    dimensionCount: schema.dimensions.length,
    bufferBytes,
  };
  const writing = { name: "write", handler: "writeRows", payload };
  // The rows are held as they came, joined, and as libtiledb's tiles before and after their filters.
  return (parts, box) =>
    addTask(
      writing,
      box,
      parts.map(({ input }) => input),
      { scratch: 4 * sum(parts.map(({ bytes }) => bytes)), output: 0 },
    );
}

export async function openStaged({ stagedWrite }: StagedArray): Promise<TableSource> {
  return openSource(
    operation,
    await takeSnapshot(operation, stagedWrite.staged, [0, stagedWrite.timestamp]),
    defaultScan,
  );
}

/** Writes rows to a sparse array, and names the fragments. */
export async function stageSparse(
  staged: StagedArray,
  parts: AsyncIterable<Part>,
  run: LoweringContext,
): Promise<RowsWritten> {
  const [write, written] = [writeTasks(staged), [] as RowsWritten[]];
  for await (const round of inRounds(parts, run, "whole")) {
    const share = Math.max(sum(round.map(({ bytes }) => bytes)) / run.workers, 4 * MiB);
    const [groups, most] = [
      [] as Part[][],
      Math.min(staged.bufferBytes, share, run.usableBytes / run.workers / 6),
    ];
    let bytes = Infinity;
    for (const part of round) {
      if ((bytes += part.bytes) > 1.25 * most) [groups[groups.length], bytes] = [[], part.bytes];
      groups.at(-1)?.push(part);
    }
    for (const result of await run.runNow(groups.map((group) => write(group))))
      written.push(result as RowsWritten);
  }
  const [fragments, rows] = [
    written.flatMap((result) => result.fragments),
    sum(written.map((result) => result.rows)),
  ];
  await staged.stagedWrite.keepOnly(fragments);
  if (fragments.length > 1 && !staged.schema.allowsDuplicates) {
    // libtiledb sees duplicates only within a fragment. Between fragments, a read gives just one of them.
    const distinct = await countRows(sourcePlan(await openStaged(staged)), run);
    if (distinct !== rows) throw duplicatesError(staged.finalUri, `${rows} rows at ${distinct} positions`);
  }
  return { fragments, rows };
}

/** Copies the rows of a sparse array, which fill their box, to a dense one. */
export async function stageDense(
  staged: StagedArray,
  sorted: TableSource,
  run: LoweringContext,
): Promise<string[]> {
  const [{ fields, written = [] }, write] = [sorted, writeTasks(staged)];
  const whole = written.map(([low, high]): Interval => [low, BigInt(high) + 1n]);
  const target: TableSource = { ...sorted, schema: staged.schema, order: "unordered" };
  const bytes = at(densePartitions(target, whole, 1), 0).cells * sum(sorted.cellBytes);
  const tasks = densePartitions(
    target,
    whole,
    Math.ceil(bytes / Math.min(staged.bufferBytes, run.usableBytes / run.workers / 8)),
  ).map(({ region, cells }) => {
    const box = region.map(([low = 0, stop = 0]): KeyRange => [low, BigInt(stop) - 1n]);
    const tests = box.flatMap((ends, axis) =>
      ends.map((value, end): RowTest => ({
        kind: "compare",
        column: at(fields, axis).name,
        comparator: end === 0 ? ">=" : "<=",
        value,
      })),
    );
    const source: TableSource = {
      ...sorted,
      order: "row-major",
      partitionCount: 1,
      groups: [{ cells, box }],
    };
    const parts = scanParts(
      planScan({ source, columns: fields.map(({ name }) => name), test: { kind: "and", tests } }, run),
      run,
    );
    return write(
      parts,
      box.map(([low, high], axis): RawRange => [
        encodeKey(at(fields, axis).type, low),
        encodeKey(at(fields, axis).type, high),
      ]),
    );
  });
  return ((await run.runNow(tasks)) as RowsWritten[]).flatMap(({ fragments }) => fragments);
}
