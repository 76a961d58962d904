// Converts what a function given to `mapBatches` returns to record batches.
import { type Table, tableFromArrays } from "apache-arrow";

import { dtypeOfData } from "../../core/dtypes.js";
import { invalid, show } from "../../core/errors.js";
import { isList, isPlainObject } from "../../core/lists.js";
import { checkAttached } from "../../core/options.js";
import type { RowBatch } from "../columns.js";
import { fieldsOfArrow } from "./arrow-types.js";
import { batchesOfArrow, isArrowRows } from "./from-arrow.js";

/** Arrow counts the rows of a batch in 32 bits. */
const mostBatchRows = 2 ** 31 - 1;

/** An object of arrays as a table, or undefined if Arrow cannot make one of it. */
function tableOfArrays(operation: string, arrays: Readonly<Record<string, unknown>>): Table | undefined {
  for (const [name, column] of Object.entries(arrays))
    checkAttached(operation, `the column ${show(name)}`, column);
  const lengths = Object.values(arrays).map((column) =>
    isList(column) || dtypeOfData(column) ? (column as unknown[]).length : Infinity,
  );
  if (new Set(lengths).size !== 1 || lengths.some((length) => length > mostBatchRows)) return undefined;
  try {
    return tableFromArrays(arrays as Record<string, unknown[]>);
  } catch {
    return undefined;
  }
}

/** The record batches in what a user's function returned for one batch. */
export function batchesReturned(operation: string, returned: unknown): RowBatch[] {
  const rows = isPlainObject(returned) ? tableOfArrays(operation, returned) : returned;
  if (isArrowRows(rows)) return [...batchesOfArrow(fieldsOfArrow(operation, rows.schema), rows)];
  throw invalid(
    operation,
    "the result",
    "an Arrow RecordBatch or Table, or an object of arrays of one length, each of one type",
    returned,
  );
}
