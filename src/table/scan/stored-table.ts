// A stored table: one version of a TileDB array, with what the planner must know to divide a scan of it.
import type { RawSchema } from "../../core/addon-types.js";
import type { ReaderChoice } from "../../tiledb/direct/choice.js";
import type { Evolution } from "../../tiledb/evolution.js";
import type { Subarray } from "../../tiledb/geometry.js";
import type { Pinned } from "../../tiledb/snapshot.js";
import type { SortKey } from "../filter/keys.js";
import type { StoredField } from "../stored-fields.js";

export const rowOrders = ["unordered", "row-major", "col-major", "global"] as const;
export type RowOrder = (typeof rowOrders)[number];

/** The options of `readTable`, once checked. */
export interface ScanSettings {
  readonly partitionCount: number | undefined;
  readonly readBufferSize: number | undefined;
  readonly mayGrowBuffers: boolean;
  readonly order: RowOrder;
}

export const defaultScanSettings: ScanSettings = {
  partitionCount: undefined,
  readBufferSize: undefined,
  mayGrowBuffers: true,
  order: "unordered",
};

/** A range of keys that includes both its ends. */
export type KeyRange = readonly [low: SortKey, high: SortKey];

/** A number of cells, and their bounding box. */
export interface CellBox {
  readonly cells: number;
  readonly box: readonly KeyRange[];
}

/** The reader of each attribute over the written box, or why libtiledb reads them all. */
export type TableReaders =
  | { readonly subarray: Subarray; readonly choices: readonly ReaderChoice[] }
  | Extract<ReaderChoice, { reader: "libtiledb" }>;

export interface StoredTable extends ScanSettings {
  readonly pinned: Pinned;
  readonly schema: RawSchema;
  readonly evolution: Evolution;
  readonly fields: readonly StoredField[];
  readonly readers: TableReaders;
  /** The text attributes in which one zero byte is a cell that was never written, and reads as empty text. */
  readonly zeroFilled: readonly string[];
  /** For each field, the average bytes of a cell's values. */
  readonly cellBytes: readonly number[];
  /** The bounding box of all that has been written, if anything has. */
  readonly written: readonly KeyRange[] | undefined;
  /** Where a sparse array's cells are: its tiles, or a sample. It only guides the splits, so it need not be exact. */
  readonly distribution: readonly CellBox[];
  /** What libtiledb decodes: each tile of a sparse array, or each fragment of a dense one, oldest first. */
  readonly storedBoxes: readonly CellBox[];
  /** About how many fragments an open array has. */
  readonly fragmentCount: number;
  /** Whether some fragment is a consolidation of others. */
  readonly isConsolidated: boolean;
  /** Whether a sparse array without duplicates may store several cells at the same coordinates. */
  readonly mayHaveOverwrites: boolean;
  /** Whether reading it in the order of its storage would take a slow or unsound merge, which may be skipped. */
  readonly maySkipMerge: boolean;
}

/** The fields that are the array's dimensions. */
export const dimensionsOf = ({ fields, schema }: Pick<StoredTable, "fields" | "schema">): StoredField[] =>
  fields.slice(0, schema.dimensions.length);
