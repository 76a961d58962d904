// Loads DuckDB's JavaScript API and its C API, and describes the layout of its vectors.
import { createRequire } from "node:module";

import type * as Api from "@duckdb/node-api";
import type * as Bindings from "@duckdb/node-bindings";

const require = createRequire(import.meta.url);

/**
 * DuckDB's JavaScript API. Every query's process loads it, and `require` takes less than half the time of `import`,
 * which would first scan each of the package's CommonJS files for its exports. Other files import only its types.
 */
export const duckdb = require("@duckdb/node-api") as typeof Api;

/** DuckDB's C API, through which whole vectors are copied. It is a dependency of the package that users install. */
export const bindings = createRequire(require.resolve("@duckdb/node-api"))(
  "@duckdb/node-bindings",
) as typeof Bindings;

export type SqlVector = Bindings.Vector;

/**
 * The size of one entry in a vector of strings, lists or intervals. As four 32-bit words, an entry holds:
 * - for a string, its length, and then either its bytes or a prefix and a pointer;
 * - for a list, its start in word 0 and its length in word 2;
 * - for an interval, its months, its days, and its microseconds in the last two.
 */
export const entryBytes = 16;
export const entryWords = 4;
/** A string of up to this many bytes is held in its entry. */
export const longestInline = 12;
/** The byte of a string's entry at which an inline string starts. */
export const inlineOffset = 4;
/** The byte of a string's entry at which the pointer to a long string starts. */
export const pointerOffset = 8;
/** The word of a list's entry that holds its length. */
export const listLengthWord = 2;
