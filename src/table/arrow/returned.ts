import { tableFromArrays } from "apache-arrow";

import { dtypeOfData } from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { isList, isPlainObject } from "../../core/lists.js";
import type { RowBatch } from "../columns.js";
import { batchesOfArrow, fieldsOfArrow, isArrowRows } from "./from-arrow.js";

/** What a user's function gave for a batch. */
export function batchesReturned(operation: string, returned: unknown): RowBatch[] {
  const columns = isPlainObject(returned) ? Object.values(returned) : [];
  const lengths = new Set(
    columns.map((column) =>
      isList(column) || dtypeOfData(column) ? (column as unknown[]).length : undefined,
    ),
  );
  const rows =
    lengths.size === 1 && !lengths.has(undefined)
      ? tableFromArrays(returned as Record<string, unknown[]>)
      : returned;
  if (isArrowRows(rows)) return [...batchesOfArrow(fieldsOfArrow(operation, rows.schema), rows)];
  throw invalid(
    operation,
    "the result",
    "an Arrow RecordBatch or Table, or an object of arrays of one length",
    returned,
  );
}
