// How the rows of a partition come to be in the order that was asked for.
import { at, pick, range } from "../../core/lists.js";
import { layouts } from "../../tiledb/codes.js";
import { type RowBatch, selectColumns } from "../columns.js";
import { compareKeys, keyReader, type SortKey } from "../filter/keys.js";
import { gatherBatch } from "../rows.js";
import type { TableSource } from "./table-source.js";

export interface Ordering {
  readonly layout: number;
  /** The columns that the task must then sort by, first to last. */
  readonly sortBy: readonly string[];
}

/** If the read `streams`, libtiledb must be left to give the rows in any order. */
export function orderingFor(
  { schema, fields, order, maySkipMerge, readBufferSize }: TableSource,
  streams: boolean,
): Ordering {
  if (!schema.sparse || order === "unordered" || order === "global")
    return { layout: layouts[!schema.sparse && order === "unordered" ? "row-major" : order], sortBy: [] };
  const axes =
    order === "row-major" ? range(schema.dimensions.length) : range(schema.dimensions.length).reverse();
  const dimensions = pick(fields, axes);
  // libtiledb stores text beyond ASCII in an order of its own.
  const hasText = dimensions.some(({ type }) => type.kind === "text");
  const isAsStored =
    !hasText &&
    (axes.length === 1 || schema.cellOrder === layouts[order]) &&
    schema.cellOrder !== layouts.hilbert &&
    axes.slice(1).every((axis) => !at(schema.dimensions, axis).tile);
  if (isAsStored && !maySkipMerge && !streams) return { layout: layouts.global, sortBy: [] };
  // The reader that sorts also splits ranges, and on text beyond ASCII that can end the process. In a Hilbert
  // array it can split without end, and it cannot split the duplicates of one cell if they overflow a buffer.
  const splitsBadly =
    hasText ||
    schema.cellOrder === layouts.hilbert ||
    (schema.allowsDuplicates && readBufferSize !== undefined);
  return streams || splitsBadly
    ? { layout: layouts.unordered, sortBy: dimensions.map(({ name }) => name) }
    : { layout: layouts[order], sortBy: [] };
}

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
