// The task that reads one partition of a scan, and filters and sorts its rows.
import { randomUUID } from "node:crypto";

import type { ArrayHandle, ConditionTerm, Query, RawRange } from "../../core/addon-types.js";
import { type Box, cellsIn } from "../../core/boxes.js";
import { noteGarbage } from "../../core/garbage.js";
import { at, sum } from "../../core/lists.js";
import { KiB } from "../../core/sizes.js";
import { noteReader, type RunScope, type TaskContext, type TaskFunction } from "../../graph/task.js";
import { readerUseOf } from "../../tiledb/direct/choice.js";
import { GuardedReads } from "../../tiledb/direct/guarded-reads.js";
import { tiledb } from "../../tiledb/library.js";
import { sharedReader } from "../../tiledb/readers.js";
import type { Pinned } from "../../tiledb/snapshot.js";
import {
  allRows,
  batchBytes,
  type Column,
  type ColumnType,
  offsetsIn,
  type RowBatch,
  selectColumns,
} from "../columns.js";
import { type BoundTest, conjunctsOf, joinTests } from "../filter/binding.js";
import { filterBatch } from "../filter/evaluation.js";
import { BatchResultBuilder, copyBatch } from "../serialization.js";
import { gatherColumn, concatBatches } from "../rows.js";
import type { StoredField } from "../stored-fields.js";
import { DirectScanner, type ScanReader } from "./direct-scan.js";
import { type Ordering, sortedBatch } from "./ordering.js";
import { type BufferSizes, ReadBuffers, type Submit } from "./read-buffers.js";
import { CoordinateLog, newestRows, timestampField } from "./overwrites.js";

/** The cells, and the bytes of their coordinates, that libtiledb may hold at once. */
export interface Streaming {
  readonly cells: number;
  readonly coordinateBytes: number;
}

/** How a scan deals with overwritten cells, where it does not simply leave them to libtiledb. See `overwrites.ts`. */
export interface Overwrites {
  /** The number of dimensions, which are the first of the fields that are read. */
  readonly dimensionCount: number;
  /** Whether the first read skips libtiledb's merge. */
  readonly skipsMerge: boolean;
  /** What drops the overwritten cells in a second read, if the first finds any. */
  readonly droppedBy: "libtiledb" | "timestamps";
}

/** What all the tasks of a scan share. */
export interface ScanPayload extends Ordering {
  readonly pinned: Pinned;
  /** The fields that are read: the output columns, and those needed only to filter or sort. */
  readonly fields: readonly StoredField[];
  readonly reader: ScanReader;
  /** The bytes that libtiledb may take, if it has to stand in for the direct reader. */
  readonly spareBytes: number;
  readonly overwrites: Overwrites | undefined;
  /** If set, libtiledb goes through a partition's tiles a few at a time. */
  readonly streaming: Streaming | undefined;
  readonly sizes: readonly BufferSizes[];
  readonly mayGrowBuffers: boolean;
  /** The bytes that libtiledb decodes for each cell. */
  readonly rowBytes: number;
  /** The attributes whose unwritten cells are one zero byte. */
  readonly zeroFilled: readonly string[];
  readonly condition: readonly ConditionTerm[];
  /** The part of the condition that the task tests itself. */
  readonly test: BoundTest;
  /** The names of the output columns. */
  readonly columns: readonly string[];
}

/** What one task of a scan reads. */
export interface PartitionRead {
  readonly ranges: readonly (readonly RawRange[])[];
  /** The tests that exclude the rows of other partitions, where the ranges cannot. */
  readonly edges: readonly BoundTest[];
  readonly cellsDecoded: number;
}

export interface ScanArgument extends PartitionRead {
  /** The bytes that libtiledb holds to read the partition. */
  readonly libtiledbBytes: number;
  /** For the direct reader, the ranges as positions in the written box. */
  readonly box: Box | undefined;
}

/** Turns each cell of one zero byte into empty text, as TileDB-Py does. TileDB cannot have an empty fill value. */
function withEmptyFill(type: ColumnType, column: Column): Column {
  if ((type.kind !== "text" && type.kind !== "binary") || !column.data.includes(0)) return column;
  const offsets = offsetsIn(column);
  const rows = allRows(column.length);
  const isKept = Uint8Array.from(rows, (row) =>
    Number(at(offsets, row + 1) - at(offsets, row) !== 1 || column.data[at(offsets, row)] !== 0),
  );
  return gatherColumn(type, column, rows, isKept);
}

/** The number of cells that a query decoded, from libtiledb's statistics. Not all of its readers count them. */
function cellsTouched(query: Query): number | undefined {
  const [, count] = /Reader\.cell_num": (\d+)/.exec(tiledb().queryStatistics(query)) ?? [];
  return count === undefined ? undefined : Number(count);
}

/** The size of the buffers of a second read. Its batches are copied as they come, so small buffers will do. */
const smallBufferBytes = 256 * KiB;

/** Rows that are held leave three copies as garbage: the batches, their concatenation, and what is gathered from it. */
const heldCopies = 3;

/** One read of a partition. */
interface ReadPass {
  readonly buffers: ReadBuffers;
  readonly skipsMerge: boolean;
  /** A log that is given the coordinates of every row. */
  readonly log?: CoordinateLog | undefined;
  /** Drops the overwritten rows. It takes all the partition's rows at once, before they are filtered. */
  readonly dropOverwritten?: (rows: RowBatch) => RowBatch;
}

/** Does what needs all the rows of a partition at once: dropping the overwritten ones, and sorting. */
function finishPartition(
  { sortBy, columns }: ScanPayload,
  test: BoundTest,
  whole: RowBatch,
  dropOverwritten: ReadPass["dropOverwritten"],
): RowBatch {
  const rows = dropOverwritten ? filterBatch(test, dropOverwritten(whole)) : whole;
  return selectColumns("select", sortBy.length > 0 ? sortedBatch(rows, sortBy) : rows, columns);
}

/** Filters and sorts the rows that a query gives. */
async function collectRows(
  payload: ScanPayload,
  { edges }: ScanArgument,
  submit: Submit,
  { buffers, log, dropOverwritten }: ReadPass,
  context: TaskContext,
): Promise<BatchResultBuilder> {
  const { sortBy, columns, zeroFilled } = payload;
  const test = joinTests("and", [payload.test, ...edges]);
  const result = new BatchResultBuilder(context.blocks);
  const held: RowBatch[] = [];
  try {
    for await (const stored of buffers.read(submit)) {
      context.checkStop();
      log?.add(stored);
      const filled = stored.fields.map(({ name, type }, place) =>
        zeroFilled.includes(name)
          ? withEmptyFill(type, at(stored.columns, place))
          : at(stored.columns, place),
      );
      const batch = { ...stored, columns: filled };
      const passed = dropOverwritten
        ? batch
        : filterBatch(test, batch, sortBy.length > 0 ? undefined : columns);
      if (dropOverwritten || sortBy.length > 0) held.push(copyBatch(passed));
      else result.add(passed);
      const masksAndOffsets = conjunctsOf(test).length + filled.filter(({ offsets }) => offsets).length;
      noteGarbage(
        Int32Array.BYTES_PER_ELEMENT * batch.length * masksAndOffsets +
          (passed.length < batch.length ? batchBytes(passed) : 0),
      );
    }
  } catch (error) {
    // The partition may yet be read in another way.
    result.discard();
    throw error;
  }
  const heldBytes = sum(held.map(batchBytes));
  if (held.length > 0)
    result.add(finishPartition(payload, test, concatBatches(held.splice(0)), dropOverwritten));
  noteGarbage(heldCopies * heldBytes);
  return result;
}

async function readPartition(
  payload: ScanPayload,
  argument: ScanArgument,
  array: ArrayHandle,
  pass: ReadPass,
  context: TaskContext,
): Promise<BatchResultBuilder> {
  if (pass.skipsMerge) tiledb().showDuplicates(array);
  const query = tiledb().createSelection(array, payload.layout, argument.ranges, payload.condition);
  try {
    const result = await collectRows(
      payload,
      argument,
      (fields) => tiledb().submitQuery(query, fields),
      pass,
      context,
    );
    context.io.bytesRead += Math.round((cellsTouched(query) ?? argument.cellsDecoded) * payload.rowBytes);
    return result;
  } finally {
    tiledb().close(query);
  }
}

/** The read that follows one that has found overwritten cells. */
function secondPass(payload: ScanPayload, overwrites: Overwrites, buffers: ReadBuffers): ReadPass {
  if (overwrites.droppedBy === "libtiledb") return { buffers, skipsMerge: false };
  const { fields, sizes, mayGrowBuffers } = payload;
  const small = sizes.map(([data, offsets]): BufferSizes => [
    mayGrowBuffers ? Math.min(data, smallBufferBytes) : data,
    Math.min(offsets, smallBufferBytes),
  ]);
  return {
    buffers: new ReadBuffers([...fields, timestampField], [...small, [smallBufferBytes, 0]], mayGrowBuffers),
    skipsMerge: overwrites.skipsMerge,
    dropOverwritten: (rows) => newestRows(rows, overwrites.dimensionCount),
  };
}

/** Gives the function of a scan's tasks, which share an open array and reuse each other's buffers. */
export function scanHandler(payload: ScanPayload, scope: RunScope): TaskFunction {
  const { pinned, overwrites, streaming } = payload;
  const tileLimit = streaming && { "sm.mem.tile_upper_memory_limit": String(streaming.coordinateBytes) };
  const parameters = { ...pinned.location.parameters, ...tileLimit };
  const spares: ReadBuffers[] = [];

  async function readWithLibtiledb(
    argument: ScanArgument,
    buffers: ReadBuffers,
    context: TaskContext,
  ): Promise<BatchResultBuilder> {
    const reader = sharedReader(scope, { ...pinned.location, parameters });
    // A handle that shows duplicates must serve no other read.
    const read = (pass: ReadPass): Promise<BatchResultBuilder> =>
      reader.use(
        pass.skipsMerge ? { ...pinned, identity: `unmerged ${pinned.identity}` } : pinned,
        1,
        (array) => readPartition(payload, argument, array, pass, context),
      );
    const log = overwrites && new CoordinateLog(overwrites.dimensionCount);
    const result = await read({ buffers, skipsMerge: overwrites?.skipsMerge ?? false, log });
    if (!overwrites || !log?.takeRepeats()) return result;
    result.discard();
    return read(secondPass(payload, overwrites, buffers));
  }

  const guard = new GuardedReads(pinned, true);
  const direct = payload.reader.reader === "direct" ? payload.reader : undefined;
  const scanner =
    direct &&
    scope.shared(`scanner ${randomUUID()}`, () => new DirectScanner(direct, payload.fields, payload.layout));

  function read(
    argument: ScanArgument,
    buffers: ReadBuffers,
    context: TaskContext,
  ): Promise<BatchResultBuilder> {
    const withLibtiledb = (): Promise<BatchResultBuilder> => readWithLibtiledb(argument, buffers, context);
    if (!scanner || !argument.box) return withLibtiledb();
    const { box, libtiledbBytes } = argument;
    const directly = async (): Promise<BatchResultBuilder> => {
      const result = await collectRows(
        payload,
        argument,
        scanner.query(box),
        { buffers, skipsMerge: false },
        context,
      );
      context.io.bytesRead += Math.round(cellsIn(box) * payload.rowBytes);
      return result;
    };
    return guard.attempt(scanner.readers, directly, {
      bytes: () => libtiledbBytes,
      spareBytes: payload.spareBytes,
      read: withLibtiledb,
    });
  }

  return async (argument, _inputs, context) => {
    const buffers = spares.pop() ?? new ReadBuffers(payload.fields, payload.sizes, payload.mayGrowBuffers);
    const { results } = await read(argument as ScanArgument, buffers, context);
    spares.push(buffers);
    noteReader(context.io, readerUseOf(pinned.location.uri, guard.fallback ?? payload.reader));
    return results;
  };
}
