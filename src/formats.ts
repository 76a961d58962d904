// The storage formats that workers can read and write, under the names that their serialised sources and sinks give.
import type { StorageFormats } from "./core/storage.js";
import { tiledbFormat } from "./tiledb/storage/format.js";

export const formats: StorageFormats = new Map([["tiledb", tiledbFormat]]);
