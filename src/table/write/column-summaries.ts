// Finds what the schema of a new array must know about the values of its columns.
import { at, range } from "../../core/lists.js";
import type { CellValue } from "../../tiledb/schema/types.js";
import type { Field, RowBatch } from "../columns.js";
import { keyReader, type SortKey } from "../filter/keys.js";

/** Whether a column may have nulls, and the labels that it has if it is a dictionary. */
export interface ColumnSummary {
  readonly mayHaveNulls: boolean;
  readonly labels: readonly CellValue[];
}

/** Summarises each column. `batches` are all the table's rows if `isWhole`, and otherwise only the first. */
export function summarizeColumns(
  fields: readonly Field[],
  batches: Iterable<RowBatch>,
  isWhole: boolean,
): ColumnSummary[] {
  const summaries = fields.map(({ isNullable }) => ({
    mayHaveNulls: isNullable && !isWhole,
    labels: new Map<SortKey, CellValue>(),
  }));
  for (const { columns } of batches) {
    for (const [place, { type }] of fields.entries()) {
      const summary = at(summaries, place);
      const { validity, child } = at(columns, place);
      summary.mayHaveNulls ||= validity?.includes(0) === true;
      if (type.kind !== "dictionary" || !child || type.item.kind === "list") continue;
      summary.mayHaveNulls ||= child.validity?.includes(0) === true;
      const keyOf = keyReader(type.item, child);
      for (const key of range(child.length)
        .filter((row) => child.validity?.[row] !== 0)
        .map(keyOf))
        summary.labels.set(key, typeof key === "string" ? Buffer.from(key, "latin1") : key);
    }
  }
  return summaries.map(({ mayHaveNulls, labels }) => ({ mayHaveNulls, labels: [...labels.values()] }));
}
