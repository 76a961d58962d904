// The task that reads one partition.
import type { ArrayHandle, ConditionTerm, Query, RawRange } from "../../core/addon-types.js";
import { noteGarbage } from "../../core/garbage.js";
import { at } from "../../core/lists.js";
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
import { gatherColumn } from "../rows.js";
import type { StoredField } from "../stored-fields.js";
import { type Ordering, sortedBatch } from "./ordering.js";
import { type BufferSizes, ReadBuffers } from "./read-buffers.js";
import { CoordinateLog } from "./unmerged.js";

export interface ScanPayload extends Ordering {
  readonly pinned: Pinned;
  readonly fields: readonly StoredField[];
  /** How many of the fields are dimensions, if the read should first be tried unmerged; otherwise 0. */
  readonly unmergedDimensions: number;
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

async function readPartition(
  payload: ScanPayload,
  { ranges, edges, cellsDecoded }: ScanArgument,
  array: ArrayHandle,
  buffers: ReadBuffers,
  context: TaskContext,
  log?: CoordinateLog,
): Promise<BatchResult> {
  const { layout, sortBy, fields, condition, columns } = payload;
  const isZeroFilled = fields.map(({ name }) => payload.zeroFilled.includes(name));
  const [test, result, unsorted] = [
    joinTests("and", [payload.test, ...edges]),
    new BatchResult(context.blocks),
    [] as RowBatch[],
  ];
  if (log) tiledb().showDuplicates(array);
  const query = tiledb().createSelection(array, layout, ranges, condition);
  try {
    for await (const batch of buffers.read(tiledb(), query)) {
      context.checkStop();
      log?.add(batch);
      const filled = batch.columns.map((column, place) =>
        isZeroFilled[place] ? withEmptyFill(at(fields, place).type, column) : column,
      );
      const kept = filterBatch(test, { ...batch, columns: filled }, sortBy.length > 0 ? undefined : columns);
      if (sortBy.length > 0) unsorted.push(copyBatch(kept));
      else result.add(kept);
      const masksAndOffsets = conjunctsOf(test).length + filled.filter(({ offsets }) => offsets).length;
      noteGarbage(4 * batch.length * masksAndOffsets + (kept.length < batch.length ? batchBytes(kept) : 0));
    }
    context.traffic.bytesRead += Math.round((cellsTouched(query) ?? cellsDecoded) * payload.rowBytes);
  } finally {
    tiledb().close(query);
  }
  if (unsorted.length > 0) result.add(selectColumns("select", sortedBatch(unsorted, sortBy), columns));
  return result;
}

export function scanHandler(payload: ScanPayload, scope: RunScope): TaskFunction {
  const { pinned, unmergedDimensions } = payload;
  const reader = sharedReader(scope, pinned.location);
  const spares: ReadBuffers[] = [];
  return async (argument, _inputs, context) => {
    const buffers = spares.pop() ?? new ReadBuffers(payload.fields, payload.sizes, payload.mayGrowBuffers);
    // A handle that shows duplicates must serve no other read.
    const read = (log?: CoordinateLog): Promise<BatchResult> =>
      reader.use(log ? { ...pinned, identity: `unmerged ${pinned.identity}` } : pinned, 1, (array) =>
        readPartition(payload, argument as ScanArgument, array, buffers, context, log),
      );
    const log = unmergedDimensions > 0 ? new CoordinateLog(unmergedDimensions) : undefined;
    let result = await read(log);
    if (log?.takeRepeats()) {
      result.discard();
      result = await read();
    }
    spares.push(buffers);
    return result.results;
  };
}
