// Decides how the rows of a partition get into the order that was asked for: by libtiledb's layout, or by our own sort.
import { at, pick, range } from "../../core/lists.js";
import { layouts } from "../../tiledb/codes.js";
import { type RowBatch, selectColumns } from "../columns.js";
import { compareKeys, keyReader, type SortKey } from "../filter/keys.js";
import { gatherBatch } from "../rows.js";
import type { StoredTable } from "./stored-table.js";

/** The axes from the slowest-varying to the fastest, in one of libtiledb's layouts. */
export const axesInOrder = (count: number, layout: number): number[] =>
  layout === layouts["col-major"] ? range(count).reverse() : range(count);

export interface Ordering {
  /** The layout that libtiledb is asked to read in. */
  readonly layout: number;
  /** The columns that the task must then sort by, first to last. */
  readonly sortBy: readonly string[];
}

/** The ordering for a scan. One that `streams` must let libtiledb give the rows in any order, and sort them itself. */
export function orderingFor(
  { schema, fields, order, maySkipMerge, readBufferSize }: StoredTable,
  streams: boolean,
): Ordering {
  if (!schema.sparse || order === "unordered" || order === "global")
    return { layout: layouts[!schema.sparse && order === "unordered" ? "row-major" : order], sortBy: [] };
  const axes = axesInOrder(schema.dimensions.length, layouts[order]);
  const dimensions = pick(fields, axes);
  // libtiledb stores text beyond ASCII in an order of its own.
  const hasText = dimensions.some(({ type }) => type.kind === "text");
  const isAsStored =
    !hasText &&
    (axes.length === 1 || schema.cellOrder === layouts[order]) &&
    schema.cellOrder !== layouts.hilbert &&
    axes.slice(1).every((axis) => !at(schema.dimensions, axis).tile);
  if (isAsStored && !maySkipMerge && !streams) return { layout: layouts.global, sortBy: [] };
  // libtiledb's sorting reader also splits ranges, and on text beyond ASCII that can end the process. In a Hilbert
  // array it can split without end, and it cannot split the duplicates of one cell if they overflow a buffer.
  const splitsBadly =
    hasText ||
    schema.cellOrder === layouts.hilbert ||
    (schema.allowsDuplicates && readBufferSize !== undefined);
  return streams || splitsBadly
    ? { layout: layouts.unordered, sortBy: dimensions.map(({ name }) => name) }
    : { layout: layouts[order], sortBy: [] };
}

/** Sorts a record batch by the named columns. The sort is stable. */
export function sortedBatch(batch: RowBatch, sortBy: readonly string[]): RowBatch {
  const { fields, columns } = selectColumns("read", batch, sortBy);
  const rows = range(batch.length);
  const keys = fields.map(({ type }, place) => rows.map(keyReader(type, at(columns, place))));
  rows.sort((first, second) => {
    for (const own of keys) {
      const order = compareKeys(own[first] as SortKey, own[second] as SortKey);
      if (order !== 0) return order;
    }
    return 0;
  });
  return gatherBatch(batch, Int32Array.from(rows));
}
