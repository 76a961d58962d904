// The task that reads one partition.
import type { ConditionTerm, Query, RawRange } from "../../core/addon-types.js";
import { noteGarbage } from "../../core/garbage.js";
import { at, sum } from "../../core/lists.js";
import type { RunScope, TaskFunction } from "../../graph/task.js";
import { tiledb } from "../../tiledb/library.js";
import { sharedReader } from "../../tiledb/readers.js";
import { isText } from "../../tiledb/schema/values.js";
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

export interface ScanPayload extends Ordering {
  readonly pinned: Pinned;
  readonly fields: readonly StoredField[];
  readonly sizes: readonly BufferSizes[];
  readonly mayGrowBuffers: boolean;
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

function bytesDecoded(query: Query): number {
  const counts = tiledb()
    .queryStatistics(query)
    .matchAll(/read_unfiltered_byte_num": (\d+)/g);
  return sum(Array.from(counts, ([, bytes]) => Number(bytes)));
}

export function scanHandler(payload: ScanPayload, scope: RunScope): TaskFunction {
  const { pinned, layout, sortBy, fields, condition, columns } = payload;
  const reader = sharedReader(scope, pinned.location);
  const isZeroFilled = fields.map(
    ({ name, stored }) =>
      payload.zeroFilled.includes(name) && stored.valuesPerCell === "variable" && isText(stored.dtype),
  );
  const spares: ReadBuffers[] = [];
  return async (argument, _inputs, { blocks, traffic, checkStop }) => {
    const { ranges, edges } = argument as ScanArgument;
    const [test, result] = [joinTests("and", [payload.test, ...edges]), new BatchResult(blocks)];
    const unsorted: RowBatch[] = [];
    const buffers = spares.pop() ?? new ReadBuffers(fields, payload.sizes, payload.mayGrowBuffers);
    await reader.use(pinned, 1, async (array) => {
      const query = tiledb().createSelection(array, layout, ranges, condition);
      try {
        for await (const batch of buffers.read(tiledb(), query)) {
          checkStop();
          const filled = batch.columns.map((column, place) =>
            isZeroFilled[place] ? withEmptyFill(at(fields, place).type, column) : column,
          );
          const kept = filterBatch(
            test,
            { ...batch, columns: filled },
            sortBy.length > 0 ? undefined : columns,
          );
          if (sortBy.length > 0) unsorted.push(copyBatch(kept));
          else result.add(kept);
          noteGarbage(
            batch.length *
              4 *
              (conjunctsOf(test).length + batch.columns.filter(({ offsets }) => offsets).length) +
              (kept.length < batch.length ? batchBytes(kept) : 0),
          );
        }
        traffic.bytesRead += bytesDecoded(query);
      } finally {
        tiledb().close(query);
      }
    });
    spares.push(buffers);
    if (unsorted.length > 0) result.add(selectColumns("select", sortedBatch(unsorted, sortBy), columns));
    return result.results;
  };
}
