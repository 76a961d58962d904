// The messages between a query's run and its DuckDB process. The process makes requests, and waits for each reply.
import { deserialize, serialize } from "node:v8";

import type { ErrorCode } from "../core/errors.js";
import { decodeBytes, decodeHeader, type Decoder, frameHeader } from "../scheduler/shared/frames.js";
import type { Field, RowBatch } from "../table/columns.js";
import type { RowTest } from "../table/filter/predicate.js";
import { type BatchHeader, deserializeBatch, serializeBatch } from "../table/serialization.js";

export type QueryParameter =
  null | boolean | number | bigint | string | Date | Uint8Array | readonly QueryParameter[];
export type QueryParameters = readonly QueryParameter[] | Readonly<Record<string, QueryParameter>>;

/** The reply to "start": the query, and how to run it. */
export interface QuerySetup {
  readonly text: string;
  readonly parameters: QueryParameters | undefined;
  /** The names of the tables that the user passed, in order. */
  readonly tables: readonly string[];
  /** The options of DuckDB's instance. */
  readonly configuration: Readonly<Record<string, string>>;
  /** The size at which the result's rows are sent as a record batch. */
  readonly batchBytes: number;
  readonly onlyExplains: boolean;
}

/** Names a table: by its URI, or by its index among the tables that the user passed. */
export type ScanName = string | number;

/** One scan in DuckDB's plan: the columns that it reads of a table, and a test that every row it keeps must pass. */
export interface ScanUse {
  readonly name: ScanName;
  readonly columns: readonly string[];
  readonly test: RowTest;
}

/** A table as of some time. */
export interface ScanIdentity {
  readonly name: ScanName;
  readonly timestamp: number | undefined;
}

/** The reply to "open". */
export interface OpenedTable {
  readonly fields: readonly Field[];
  readonly estimatedRows: number | undefined;
}

/** What DuckDB's process sends. Only "start", "open" and "next" get a reply. */
export type EngineRequest =
  | { readonly kind: "start" | "done" }
  /** Asks for a table's fields. */
  | { readonly kind: "open"; readonly table: ScanIdentity }
  /** Reports the plan's scans, if they are known, and the plan's text if the query is being explained. */
  | { readonly kind: "plan"; readonly uses: readonly ScanUse[] | undefined; readonly text: string }
  /** Asks for the next record batch of a scan. A reply without one ends the scan. */
  | {
      readonly kind: "next";
      readonly scan: number;
      readonly table: ScanIdentity;
      readonly columns: readonly string[];
    }
  /** Carries a record batch of the result. */
  | { readonly kind: "rows" }
  | { readonly kind: "failed"; readonly code: ErrorCode; readonly problem: string };

/** A request or a reply, with the record batch that it carries, if any. */
export interface EngineMessage<Body> {
  readonly body: Body;
  readonly batch: RowBatch | undefined;
}

/** The file descriptor of the socket, in DuckDB's process. */
export const engineDescriptor = 3;

/** Encodes a message as a frame: a header in V8's format, and then the bytes of any record batch. */
export function encodeEngineMessage(body: unknown, batch?: RowBatch): Uint8Array[] {
  const { header, buffers = [] } = batch ? serializeBatch(batch) : {};
  return [frameHeader(serialize([body, header])), ...buffers];
}

export function* decodeEngineMessage<Body>(): Decoder<EngineMessage<Body>> {
  const [body, header] = deserialize(yield* decodeHeader()) as [Body, BatchHeader | undefined];
  const { buffer } = yield* decodeBytes(header?.bytes ?? 0);
  return { body, batch: header && deserializeBatch(header, new Uint8Array(buffer)) };
}
