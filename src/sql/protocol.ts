// What a run and its DuckDB process say to each other. The process asks, and waits for each answer.
import { deserialize, serialize } from "node:v8";

import { bytesOf } from "../core/dtypes.js";
import type { ErrorCode } from "../core/errors.js";
import { at } from "../core/lists.js";
import type { Field, RowBatch } from "../table/columns.js";
import type { RowTest } from "../table/filter/predicate.js";
import { type BatchLayout, batchOver, layOutBatch } from "../table/packing.js";

export type QueryParameter =
  null | boolean | number | bigint | string | Date | Uint8Array | readonly QueryParameter[];
export type QueryParameters = readonly QueryParameter[] | Readonly<Record<string, QueryParameter>>;

export interface Assignment {
  readonly text: string;
  readonly parameters: QueryParameters | undefined;
  readonly tables: readonly string[];
  readonly configuration: Readonly<Record<string, string>>;
  readonly batchBytes: number;
  readonly onlyExplains: boolean;
}

/** A URI, or the place of one of the query's tables. */
export type ScanName = string | number;

/** What the plan reads of one table, and the condition that it then puts on every row. */
export interface ScanUse {
  readonly name: ScanName;
  readonly columns: readonly string[];
  readonly test: RowTest;
}

export interface ScanIdentity {
  readonly name: ScanName;
  readonly timestamp: number | undefined;
}

/** The answer to `"open"`. */
export interface OpenedTable {
  readonly fields: readonly Field[];
  readonly estimatedRows: number | undefined;
}

export type EngineRequest =
  | { readonly kind: "start" | "done" }
  | { readonly kind: "open"; readonly table: ScanIdentity }
  | { readonly kind: "plan"; readonly uses: readonly ScanUse[] | undefined; readonly text: string }
  | {
      readonly kind: "next";
      readonly scan: number;
      readonly table: ScanIdentity;
      readonly columns: readonly string[];
    }
  | { readonly kind: "rows" }
  | { readonly kind: "failed"; readonly code: ErrorCode; readonly problem: string };

export interface Frame<Message> {
  readonly message: Message;
  readonly batch: RowBatch | undefined;
}

/** The descriptor, in the process, of its socket. */
export const engineDescriptor = 3;

/** A length, a head of that length, and then the bytes of any batch. */
export function encodeFrame(message: unknown, batch?: RowBatch): Uint8Array[] {
  const { layout, pieces = [] } = batch ? layOutBatch(batch) : {};
  const head = serialize([message, layout]);
  return [bytesOf(Uint32Array.of(head.length)), head, ...pieces];
}

/** Yields each buffer that must be filled from the socket. */
export function* decodeFrame<Message>(): Generator<Uint8Array, Frame<Message>> {
  const length = new Uint32Array(1);
  yield bytesOf(length);
  const head = new Uint8Array(at(length, 0));
  yield head;
  const [message, layout] = deserialize(head) as [Message, BatchLayout | undefined];
  const bytes = new Uint8Array(Buffer.allocUnsafeSlow(layout?.bytes ?? 0).buffer);
  yield bytes;
  return { message, batch: layout && batchOver(layout, bytes) };
}
