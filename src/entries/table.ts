// The entry point `tilewise/table`. Everything exported here is public API.
import { indexEntry } from "../scheduler/serialization/references.js";
// The main entry point installs the task handlers, even if the user never imports it.
import "../index.js";

// Importing itself is the only way for a module to get its own namespace, which users' functions may capture.
import * as everything from "./table.js";

indexEntry(import.meta.url, everything);

export { fromArrow, type FromArrowOptions, toArrow } from "../table/arrays.js";
export { col, type ColumnName, type Constant, type Predicate } from "../table/filter/predicate.js";
export type { LazyRows } from "../table/lazy-rows.js";
export { type BatchLike, LazyTable, type MapBatchesOptions } from "../table/lazy-table.js";
export { readTable, type ReadTableOptions } from "../table/read-table.js";
export type { AttributeChoice, DimensionChoice } from "../table/write/table-schema.js";
export { writeTable, type WriteTableOptions } from "../table/write/write-table.js";
