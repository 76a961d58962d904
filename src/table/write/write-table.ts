// The public function `writeTable`. It finds or infers the schema, stages the rows, and commits them.
import type { RecordBatch, Table } from "apache-arrow";

import type { Ranges, RawMetadata, RawSchema } from "../../core/addon-types.js";
import { publicFunction } from "../../core/calls.js";
import { invalid, show, TilewiseError } from "../../core/errors.js";
import { product, sameItems } from "../../core/lists.js";
import { checkChoice, checkOptions } from "../../core/options.js";
import { checkSize, formatShape, GiB, MiB } from "../../core/sizes.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { runOptionNames, type RunOptions, settingsFrom } from "../../scheduler/options.js";
import { type StorageAccess, storageOptionNames } from "../../tiledb/config.js";
import type { Location } from "../../tiledb/contexts.js";
import { coordinateTypes, lengthsOf } from "../../tiledb/geometry.js";
import { checkLocation, connect } from "../../tiledb/location.js";
import { encodeMetadata, type MetadataValue } from "../../tiledb/metadata.js";
import { decodeSchema } from "../../tiledb/schema/decode.js";
import { encodeSchema } from "../../tiledb/schema/encode.js";
import { checkWritable } from "../../tiledb/schema/filter-checks.js";
import type { ArraySchema } from "../../tiledb/schema/types.js";
import { checkTimestamp, takeSnapshot, type Timestamp } from "../../tiledb/snapshot.js";
import { type Intent, StagedWrite, type WriteResult } from "../../tiledb/writing/staged-write.js";
import { existsError, followLinks, inspectTarget } from "../../tiledb/writing/targets.js";
import { batchesOfArrow } from "../arrow/from-arrow.js";
import { emptyBatch, type Field, type RowBatch } from "../columns.js";
import { checkRows, type LazyRows } from "../lazy-rows.js";
import { type RowsTask, uploadAll } from "../rounds.js";
import { batchesOf, tasksOfTable } from "../execution.js";
import type { StoredTable } from "../scan/stored-table.js";
import { storedFields } from "../stored-fields.js";
import { runAction } from "../table-actions.js";
import { type TablePlan, withLimit } from "../table-plan.js";
import { type ColumnSummary, summarizeColumns } from "./column-summaries.js";
import { checkColumnsFit } from "./conversion.js";
import { openStaged, type StagedArray, stageDense, stageSparse } from "./staging.js";
import {
  checkChoices,
  type DimensionChoice,
  inferTableSchema,
  layoutNames,
  type TableLayout,
} from "./table-schema.js";

export interface WriteTableOptions extends RunOptions, StorageAccess, TableLayout {
  /** What to do if there is an array at the URI already. `"update"` adds the rows to it. Default: `"error"`. */
  readonly ifExists?: "error" | "update" | "replace" | undefined;
  /** Entries to set along with the rows. */
  readonly metadata?: Readonly<Record<string, MetadataValue | null>> | undefined;
  /** About the most bytes of rows in one fragment. Default: 64 MiB, or less where `memoryLimit` requires. */
  readonly writeBufferSize?: number | string | undefined;
  /** Default: the time of the commit, and later than anything that the array holds. */
  readonly timestamp?: Timestamp | undefined;
}

/** The arguments of `writeTable`, once checked. */
interface TableWrite {
  readonly plan: TablePlan;
  readonly location: Location;
  readonly ifExists: "error" | "update" | "replace";
  readonly layout: TableLayout;
  readonly metadata: readonly RawMetadata[];
  readonly bufferBytes: number;
  readonly timestamp: number | undefined;
}

/** The rows of a write, as tasks, and what a schema must know about them beforehand. */
interface WriteInput {
  readonly fields: readonly Field[];
  readonly summaries: readonly ColumnSummary[];
  readonly tasks: AsyncIterable<RowsTask>;
}

const operation = "writeTable";

const defaultBufferBytes = 64 * MiB;
/** The largest write buffer, which keeps each column of a fragment under the 2 GiB that its offsets can reach. */
const mostBufferBytes = GiB;

/**
 * Reads as few rows as a schema needs. `batches` are the plan's rows, not yet started, and are used only if its fields
 * are unknown.
 */
async function lookAhead(
  plan: TablePlan,
  batches: AsyncGenerator<RowBatch, void>,
  run: LoweringContext,
): Promise<WriteInput> {
  const { origin, steps, fields } = plan;
  if (fields && origin.kind === "memory" && steps.length === 0)
    return {
      fields,
      summaries: summarizeColumns(fields, batchesOfArrow(fields, origin.rows), true),
      tasks: tasksOfTable(plan, run),
    };
  if (fields) {
    const first: RowBatch[] = [];
    if (fields.some(({ type }) => type.kind === "dictionary"))
      for await (const batch of batchesOf(withLimit(plan, 1), run, "none")) first.push(batch);
    return { fields, summaries: summarizeColumns(fields, first, false), tasks: tasksOfTable(plan, run) };
  }
  const first = (await batches.next()).value ?? emptyBatch([]);
  async function* all(): AsyncGenerator<RowBatch> {
    yield first;
    yield* batches;
  }
  return {
    fields: first.fields,
    summaries: summarizeColumns(first.fields, [first], false),
    tasks: uploadAll(all()),
  };
}

/** The schema of the temporary sparse array in which the rows for a dense array are sorted and checked. */
function sortingSchema(dense: ArraySchema): ArraySchema {
  return {
    sparse: true,
    dimensions: dense.dimensions.map(({ name, dtype, domain }) => ({
      name,
      dtype,
      domain,
      filters: ["lz4"],
    })),
    attributes: dense.attributes.map((attribute) => ({ ...attribute, filters: [] })),
  };
}

function checkFilled(uri: string, box: Ranges, rows: number): void {
  const lengths = lengthsOf(box);
  if (product(lengths) === rows) return;
  throw new TilewiseError(
    "SHAPE_MISMATCH",
    operation,
    `rows for the dense array ${uri} must fill a box, and these are ${rows} in one of shape ${formatShape(lengths)}`,
    { remedy: "Add the missing rows, or write a sparse array." },
  );
}

/** Checks that the option `dimensions`, if it is given, names those of the array that is being updated. */
function checkDimensions(
  uri: string,
  chosen: readonly DimensionChoice[],
  existing: RawSchema | undefined,
): void {
  if (!existing || chosen.length === 0) return;
  const wanted = chosen.map(({ name }) => name);
  const own = existing.dimensions.map(({ name }) => name);
  if (!sameItems(wanted, own))
    throw invalid(operation, "dimensions", `those of ${uri}, ${show(own)}`, wanted);
}

/** Writes the rows for a dense array to a temporary sparse one, and checks that they fill their bounding box. */
async function sortRows(
  dense: ArraySchema,
  tasks: AsyncIterable<RowsTask>,
  begin: (schema: RawSchema, intent: Intent) => Promise<StagedArray>,
  run: LoweringContext,
): Promise<{ sorted: StoredTable; box: Ranges | undefined }> {
  const schema = encodeSchema(operation, sortingSchema(dense));
  if (!coordinateTypes(schema))
    throw new TilewiseError(
      "INVALID_ARGUMENT",
      operation,
      "the dimensions of a dense array must be integers or times",
      { remedy: 'Give each a dtype such as "int32", or write a sparse array.' },
    );
  const scratch = await begin(schema, { kind: "create", schema, timestamp: undefined });
  const { rows } = await stageSparse(scratch, tasks, run);
  const sorted = await openStaged(scratch);
  const box = sorted.written?.map(([low, high]) => [BigInt(low), BigInt(high)] as const);
  if (box) checkFilled(scratch.finalUri, box, rows);
  return { sorted, box };
}

/** Stages and commits a write. Each staged write that it begins is added to `begun`, for the caller to clean up. */
async function writeRows(
  request: TableWrite,
  batches: AsyncGenerator<RowBatch, void>,
  begun: StagedWrite[],
  run: LoweringContext,
): Promise<WriteResult> {
  const { ifExists, layout, metadata, bufferBytes, timestamp } = request;
  const { uri } = request.location;
  const location = await followLinks(request.location);
  const exists = await connect(operation, location, (connection) => inspectTarget(connection, run.signal));
  if (exists && ifExists === "error") throw existsError(operation, uri, true);
  const snapshot =
    exists && ifExists === "update" ? await takeSnapshot(operation, location, undefined) : undefined;
  const existing = snapshot?.schema;
  const { fields, summaries, tasks } = await lookAhead(request.plan, batches, run);
  const dimensions = checkChoices<DimensionChoice>("dimensions", layout.dimensions, fields);
  checkDimensions(uri, dimensions, existing);

  const begin = async (schema: RawSchema, intent: Intent): Promise<StagedArray> => {
    checkWritable(operation, schema);
    checkColumnsFit(uri, fields, storedFields(schema));
    const write = await StagedWrite.begin(operation, location, intent);
    begun.push(write);
    return { stagedWrite: write, schema, finalUri: uri, bufferBytes, givenFields: fields };
  };
  const beginTarget = (schema: RawSchema, box?: Ranges): Promise<StagedArray> =>
    begin(
      schema,
      existing
        ? { kind: "update", snapshot, box, timestamp }
        : { kind: ifExists === "replace" ? "replace" : "create", schema, timestamp },
    );
  const commit = async (
    { stagedWrite: write }: StagedArray,
    fragments: readonly string[],
  ): Promise<WriteResult> => {
    await write.setMetadata(metadata);
    return { ...(await write.commit(fragments, run.signal)), uri };
  };

  const described = existing ? decodeSchema(existing) : inferTableSchema(fields, summaries, layout);
  if (described.sparse) {
    const staged = await beginTarget(existing ?? encodeSchema(operation, described));
    return commit(staged, (await stageSparse(staged, tasks, run)).fragments);
  }

  const { sorted, box } = await sortRows(described, tasks, begin, run);
  if (!box && !existing && dimensions.some(({ domain }) => !domain))
    throw new TilewiseError(
      "INVALID_ARGUMENT",
      operation,
      "there are no rows to tell the domain of a dense array by",
      { remedy: "Give each dimension a domain." },
    );
  const schema = existing ?? encodeSchema(operation, inferTableSchema(fields, summaries, layout, box));
  const staged = await beginTarget(schema, box);
  return commit(staged, box ? await stageDense(staged, sorted, run) : []);
}

async function storeTable(
  rows: Table | RecordBatch | LazyRows,
  uri: string | URL,
  options?: WriteTableOptions,
): Promise<WriteResult> {
  const given = checkOptions(operation, options, [
    "ifExists",
    "metadata",
    "writeBufferSize",
    "timestamp",
    ...layoutNames,
    ...storageOptionNames,
    ...runOptionNames,
  ]);
  const request: TableWrite = {
    plan: checkRows(operation, "the rows", rows),
    location: checkLocation(operation, uri, given),
    ifExists: checkChoice(operation, "ifExists", given.ifExists ?? "error", ["error", "update", "replace"]),
    layout: Object.fromEntries(layoutNames.map((name) => [name, given[name]])),
    metadata: encodeMetadata(operation, given.metadata ?? {}),
    bufferBytes: Math.min(
      checkSize(operation, "writeBufferSize", given.writeBufferSize ?? defaultBufferBytes),
      mostBufferBytes,
    ),
    timestamp: given.timestamp === undefined ? undefined : checkTimestamp(operation, given.timestamp, 1),
  };
  const begun: StagedWrite[] = [];
  try {
    return await runAction(settingsFrom(operation, given), async (run) => {
      const batches = batchesOf(request.plan, run, "one round");
      return writeRows(request, batches, begun, run).finally(() => batches.return());
    });
  } finally {
    // The run has ended, so no task can still be writing to these.
    for (const write of begun) await write.abandon();
  }
}

/** Writes rows to a new sparse or dense array, or adds them to one. Readers see all of the write or none of it. */
export const writeTable = publicFunction(operation, storeTable);
