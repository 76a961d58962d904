import { createRequire } from "node:module";

import type * as Bindings from "@duckdb/node-bindings";

/** DuckDB's C API, through which whole vectors are copied. It is a dependency of the package that users install. */
export const bindings = createRequire(createRequire(import.meta.url).resolve("@duckdb/node-api"))(
  "@duckdb/node-bindings",
) as typeof Bindings;

export type SqlVector = Bindings.Vector;

/** A string is its length and up to 12 bytes, or else a pointer; a list its start and length; an interval months, days and microseconds. */
export const entryBytes = 16;
export const longestInline = 12;
