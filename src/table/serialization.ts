// Serialises a record batch as contiguous bytes and a header that describes them. In this form it passes between
// tasks, threads and processes. Each buffer starts at a multiple of 8 bytes, so that it can be viewed as any dtype.
import { type BlockScope, type PooledBlock, readBlock } from "../core/blocks.js";
import { bytesOf } from "../core/dtypes.js";
import { copyBytes } from "../core/layouts.js";
import { at } from "../core/lists.js";
import { allocateData } from "../core/ndarrays.js";
import type { TaskResult } from "../graph/task.js";
import { cellsOver, type Column, type RowBatch } from "./columns.js";

const bufferAlignment = 8;

/** Where one buffer lies in a serialised batch's bytes. */
type BufferRange = readonly [offset: number, bytes: number];

interface ColumnHeader {
  readonly length: number;
  readonly data: BufferRange;
  readonly validity: BufferRange | undefined;
  readonly offsets: BufferRange | undefined;
  readonly child: ColumnHeader | undefined;
}

/** The description of a serialised record batch. */
export interface BatchHeader extends Omit<RowBatch, "columns"> {
  readonly bytes: number;
  readonly columns: readonly ColumnHeader[];
}

/** Serialises a record batch without copying it. Its bytes are the `buffers`, end to end. */
export function serializeBatch({ length, fields, columns }: RowBatch): {
  header: BatchHeader;
  buffers: Uint8Array[];
} {
  const buffers: Uint8Array[] = [];
  let bytes = 0;
  const addBuffer = (view: ArrayBufferView): BufferRange => {
    const offset = bytes;
    const padding = -view.byteLength & (bufferAlignment - 1);
    for (const buffer of [bytesOf(view), new Uint8Array(padding)])
      if (buffer.length > 0) buffers.push(buffer);
    bytes += view.byteLength + padding;
    return [offset, view.byteLength];
  };
  const addColumn = (column: Column): ColumnHeader => ({
    length: column.length,
    data: addBuffer(column.data),
    validity: column.validity?.includes(0) ? addBuffer(column.validity) : undefined,
    offsets: column.offsets && addBuffer(column.offsets),
    child: column.child && addColumn(column.child),
  });
  return { header: { length, fields, columns: columns.map(addColumn), bytes }, buffers };
}

/** A record batch whose columns are views of its serialised bytes. */
export function deserializeBatch({ length, fields, columns }: BatchHeader, bytes: Uint8Array): RowBatch {
  const view = ([offset, size]: BufferRange): Uint8Array => bytes.subarray(offset, offset + size);
  const columnOver = (header: ColumnHeader): Column => ({
    length: header.length,
    data: view(header.data),
    validity: header.validity && view(header.validity),
    offsets: header.offsets && cellsOver("int32", view(header.offsets)),
    child: header.child && columnOver(header.child),
  });
  return { length, fields, columns: columns.map(columnOver) };
}

/** A batch that shares no memory with the given one. */
export function copyBatch(batch: RowBatch): RowBatch {
  const { header, buffers } = serializeBatch(batch);
  return deserializeBatch(header, Buffer.concat(buffers));
}

/** Builds the result of a task that outputs record batches: a block for each, and their headers as the value. */
export class BatchResultBuilder {
  readonly #headers: BatchHeader[] = [];
  readonly #blocks: PooledBlock[] = [];
  readonly #scope: BlockScope;

  constructor(scope: BlockScope) {
    this.#scope = scope;
  }

  get results(): TaskResult[] {
    return [{ value: this.#headers, blocks: this.#blocks }];
  }

  /** Frees the batches that have been added. */
  discard(): void {
    for (const block of this.#blocks.splice(0)) this.#scope.free(block);
  }

  /** Adds a copy of a batch, so the caller may reuse the batch's memory. */
  add(batch: RowBatch): void {
    if (batch.length === 0) return;
    const { header, buffers } = serializeBatch(batch);
    const block = this.#scope.allocate(header.bytes);
    let offset = 0;
    for (const buffer of buffers) {
      copyBytes(buffer.length, block.id, offset, buffer, 0);
      offset += buffer.length;
    }
    this.#headers.push(header);
    this.#blocks.push(block);
  }
}

/** The headers of the record batches in a task's result. */
export const headersIn = ({ value }: TaskResult): readonly BatchHeader[] => value as BatchHeader[];

/** Copies the record batches out of a task's result, one at a time. */
export function* batchesIn(result: TaskResult): Generator<RowBatch> {
  for (const [place, header] of headersIn(result).entries()) {
    const bytes = allocateData("table", "uint8", header.bytes);
    readBlock(at(result.blocks, place), bytes);
    yield deserializeBatch(header, bytes);
  }
}
