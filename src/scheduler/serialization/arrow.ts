// Recognises and serialises Arrow tables, without loading Arrow until one is met.
import { createRequire } from "node:module";

import type * as Arrow from "apache-arrow";

import { kindOf } from "../../core/errors.js";

export function isArrowTable(value: object): value is Arrow.Table {
  return kindOf(value) === "Table" && "schema" in value && "batches" in value;
}

/**
 * Serialises a table in Arrow's IPC format.
 *
 * Only Arrow's CommonJS build loads synchronously. That build recognises tables made by its other builds, but not
 * their data types, and would silently leave those columns out. So `instanceof DataType` is overridden for the call.
 */
export function arrowBytes(table: Arrow.Table): Uint8Array {
  const { DataType, tableToIPC } = createRequire(import.meta.url)("apache-arrow") as typeof Arrow;
  const isType = (value: unknown): boolean =>
    typeof value === "object" &&
    value !== null &&
    "typeId" in value &&
    "children" in value &&
    !("buffers" in value || "type" in value);
  Object.defineProperty(DataType, Symbol.hasInstance, { value: isType, configurable: true });
  try {
    return tableToIPC(table);
  } finally {
    Reflect.deleteProperty(DataType, Symbol.hasInstance);
  }
}
