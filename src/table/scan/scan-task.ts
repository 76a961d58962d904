// The task that reads one partition.
import type { ArrayHandle, ConditionTerm, Query, RawRange } from "../../core/addon-types.js";
import { noteGarbage } from "../../core/garbage.js";
import { at, sum } from "../../core/lists.js";
import { KiB } from "../../core/sizes.js";
import type { RunScope, TaskContext, TaskFunction } from "../../graph/task.js";
import { tiledb } from "../../tiledb/library.js";
import { sharedReader } from "../../tiledb/readers.js";
import type { Pinned } from "../../tiledb/snapshot.js";
import {
  batchBytes,
  type Column,
  type ColumnType,
  evenOffsets,
  offsetsIn,
  type RowBatch,
  selectColumns,
} from "../columns.js";
import { type BoundTest, conjunctsOf, joinTests } from "../filter/binding.js";
import { filterBatch } from "../filter/evaluating.js";
import { BatchResult, copyBatch } from "../packing.js";
import { gatherColumn, joinBatches } from "../rows.js";
import type { StoredField } from "../stored-fields.js";
import { type Ordering, sortedBatch } from "./ordering.js";
import { type BufferSizes, ReadBuffers } from "./read-buffers.js";
import { CoordinateLog, newestRows, timestampField } from "./unmerged.js";

/** The cells, and the bytes of their coordinates, that libtiledb may hold at once. */
export interface Streaming {
  readonly cells: number;
  readonly coordinateBytes: number;
}

/** How a read deals with overwritten cells, where it does not simply leave them to libtiledb. See `unmerged.ts`. */
export interface Overwrites {
  /** So many of the first fields are the dimensions. */
  readonly dimensionCount: number;
  /** Whether the first read skips libtiledb's merge. */
  readonly skipsMerge: boolean;
  /** Who drops them, in a second read, if the first finds some. */
  readonly droppedBy: "libtiledb" | "timestamps";
}

export interface ScanPayload extends Ordering {
  readonly pinned: Pinned;
  readonly fields: readonly StoredField[];
  readonly overwrites: Overwrites | undefined;
  /** If set, libtiledb goes through a partition's tiles a few at a time. */
  readonly streaming: Streaming | undefined;
  readonly sizes: readonly BufferSizes[];
  readonly mayGrowBuffers: boolean;
  /** What is decoded for each cell. */
  readonly rowBytes: number;
  /** The attributes whose unwritten cells are one zero byte. */
  readonly zeroFilled: readonly string[];
  readonly condition: readonly ConditionTerm[];
  readonly test: BoundTest;
  readonly columns: readonly string[];
}

export interface ScanArgument {
  readonly ranges: readonly (readonly RawRange[])[];
  /** What keeps out the rows of other partitions, where the ranges cannot. */
  readonly edges: readonly BoundTest[];
  readonly cellsDecoded: number;
}

/** TileDB cannot fill with nothing, so its one zero byte reads as empty text, as it does in TileDB-Py. */
function withEmptyFill(type: ColumnType, column: Column): Column {
  if ((type.kind !== "text" && type.kind !== "binary") || !column.data.includes(0)) return column;
  const [offsets, rows] = [offsetsIn(column), evenOffsets(column.length - 1, 1)];
  const isKept = Uint8Array.from(rows, (row) =>
    Number(at(offsets, row + 1) - at(offsets, row) !== 1 || column.data[at(offsets, row)] !== 0),
  );
  return gatherColumn(type, column, rows, isKept);
}

/** Not every one of libtiledb's readers counts them. */
function cellsTouched(query: Query): number | undefined {
  const [, count] = /Reader\.cell_num": (\d+)/.exec(tiledb().queryStatistics(query)) ?? [];
  return count === undefined ? undefined : Number(count);
}

const smallBufferBytes = 256 * KiB;

/** One read of a partition. */
interface Pass {
  readonly buffers: ReadBuffers;
  readonly skipsMerge: boolean;
  /** It is told the coordinates of every row. */
  readonly log?: CoordinateLog | undefined;
  /** It takes all the rows at once, before they are filtered. */
  readonly dropOverwritten?: (rows: RowBatch) => RowBatch;
}

/** What is done to the rows of a partition once they are all there. */
function arrange(
  { sortBy, columns }: ScanPayload,
  test: BoundTest,
  whole: RowBatch,
  dropOverwritten: Pass["dropOverwritten"],
): RowBatch {
  const rows = dropOverwritten ? filterBatch(test, dropOverwritten(whole)) : whole;
  return selectColumns("select", sortBy.length > 0 ? sortedBatch(rows, sortBy) : rows, columns);
}

async function readPartition(
  payload: ScanPayload,
  { ranges, edges, cellsDecoded }: ScanArgument,
  array: ArrayHandle,
  { buffers, skipsMerge, log, dropOverwritten }: Pass,
  context: TaskContext,
): Promise<BatchResult> {
  const { layout, sortBy, condition, columns, zeroFilled } = payload;
  const test = joinTests("and", [payload.test, ...edges]);
  const result = new BatchResult(context.blocks);
  const held: RowBatch[] = [];
  if (skipsMerge) tiledb().showDuplicates(array);
  const query = tiledb().createSelection(array, layout, ranges, condition);
  try {
    for await (const stored of buffers.read(tiledb(), query)) {
      context.checkStop();
      log?.add(stored);
      const filled = stored.fields.map(({ name, type }, place) =>
        zeroFilled.includes(name)
          ? withEmptyFill(type, at(stored.columns, place))
          : at(stored.columns, place),
      );
      const batch = { ...stored, columns: filled };
      const kept = dropOverwritten
        ? batch
        : filterBatch(test, batch, sortBy.length > 0 ? undefined : columns);
      if (dropOverwritten || sortBy.length > 0) held.push(copyBatch(kept));
      else result.add(kept);
      const masksAndOffsets = conjunctsOf(test).length + filled.filter(({ offsets }) => offsets).length;
      noteGarbage(4 * batch.length * masksAndOffsets + (kept.length < batch.length ? batchBytes(kept) : 0));
    }
    context.io.bytesRead += Math.round((cellsTouched(query) ?? cellsDecoded) * payload.rowBytes);
  } finally {
    tiledb().close(query);
  }
  const heldBytes = sum(held.map(batchBytes));
  if (held.length > 0) result.add(arrange(payload, test, joinBatches(held.splice(0)), dropOverwritten));
  // The copies, their join and what was gathered from it are garbage now.
  noteGarbage(3 * heldBytes);
  return result;
}

/** The read that follows one that has found overwritten cells. */
function secondPass(payload: ScanPayload, overwrites: Overwrites, buffers: ReadBuffers): Pass {
  if (overwrites.droppedBy === "libtiledb") return { buffers, skipsMerge: false };
  const { fields, sizes, mayGrowBuffers } = payload;
  // Its batches are copied as they come, so small buffers will do.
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

export function scanHandler(payload: ScanPayload, scope: RunScope): TaskFunction {
  const { pinned, overwrites, streaming } = payload;
  const tileLimit = streaming && { "sm.mem.tile_upper_memory_limit": String(streaming.coordinateBytes) };
  const parameters = { ...pinned.location.parameters, ...tileLimit };
  const reader = sharedReader(scope, { ...pinned.location, parameters });
  const spares: ReadBuffers[] = [];
  return async (argument, _inputs, context) => {
    const buffers = spares.pop() ?? new ReadBuffers(payload.fields, payload.sizes, payload.mayGrowBuffers);
    // A handle that shows duplicates must serve no other read.
    const read = (pass: Pass): Promise<BatchResult> =>
      reader.use(
        pass.skipsMerge ? { ...pinned, identity: `unmerged ${pinned.identity}` } : pinned,
        1,
        (array) => readPartition(payload, argument as ScanArgument, array, pass, context),
      );
    const log = overwrites && new CoordinateLog(overwrites.dimensionCount);
    let result = await read({ buffers, skipsMerge: overwrites?.skipsMerge ?? false, log });
    if (overwrites && log?.takeRepeats()) {
      result.discard();
      result = await read(secondPass(payload, overwrites, buffers));
    }
    spares.push(buffers);
    return result.results;
  };
}
