// A batch as one run of bytes and a description of it, in which form it passes between threads and processes.
import { type BlockScope, type PooledBlock, readBlock } from "../core/blocks.js";
import { bytesOf } from "../core/dtypes.js";
import { copyBytes } from "../core/layouts.js";
import { at } from "../core/lists.js";
import { allocateData } from "../core/ndarrays.js";
import type { TaskResult } from "../graph/task.js";
import { cellsOver, type Column, type RowBatch } from "./columns.js";

type Stretch = readonly [offset: number, bytes: number];

interface ColumnLayout {
  readonly length: number;
  readonly data: Stretch;
  readonly validity: Stretch | undefined;
  readonly offsets: Stretch | undefined;
  readonly child: ColumnLayout | undefined;
}

export interface BatchLayout extends Omit<RowBatch, "columns"> {
  readonly bytes: number;
  readonly columns: readonly ColumnLayout[];
}

/** The pieces, end to end, are the batch's bytes. */
export function layOutBatch({ length, fields, columns }: RowBatch): {
  layout: BatchLayout;
  pieces: Uint8Array[];
} {
  const pieces: Uint8Array[] = [];
  let bytes = 0;
  const put = (view: ArrayBufferView): Stretch => {
    const [offset, padding] = [bytes, -view.byteLength & 7];
    for (const piece of [bytesOf(view), new Uint8Array(padding)]) if (piece.length > 0) pieces.push(piece);
    bytes += view.byteLength + padding;
    return [offset, view.byteLength];
  };
  const layOut = (column: Column): ColumnLayout => ({
    length: column.length,
    data: put(column.data),
    validity: column.validity?.includes(0) ? put(column.validity) : undefined,
    offsets: column.offsets && put(column.offsets),
    child: column.child && layOut(column.child),
  });
  return { layout: { length, fields, columns: columns.map(layOut), bytes }, pieces };
}

export function batchOver({ length, fields, columns }: BatchLayout, bytes: Uint8Array): RowBatch {
  const view = ([offset, size]: Stretch): Uint8Array => bytes.subarray(offset, offset + size);
  const columnOver = (layout: ColumnLayout): Column => ({
    length: layout.length,
    data: view(layout.data),
    validity: layout.validity && view(layout.validity),
    offsets: layout.offsets && cellsOver("int32", view(layout.offsets)),
    child: layout.child && columnOver(layout.child),
  });
  return { length, fields, columns: columns.map(columnOver) };
}

/** A batch that shares no memory with the given one. */
export function copyBatch(batch: RowBatch): RowBatch {
  const { layout, pieces } = layOutBatch(batch);
  return batchOver(layout, Buffer.concat(pieces));
}

/** A task's result that is some batches, in the making. */
export class BatchResult {
  readonly #layouts: BatchLayout[] = [];
  readonly #blocks: PooledBlock[] = [];
  readonly #scope: BlockScope;

  constructor(scope: BlockScope) {
    this.#scope = scope;
  }

  get results(): TaskResult[] {
    return [{ value: this.#layouts, blocks: this.#blocks }];
  }

  discard(): void {
    for (const block of this.#blocks.splice(0)) this.#scope.free(block);
  }

  /** Copies the batch, so its memory may be used again. */
  add(batch: RowBatch): void {
    if (batch.length === 0) return;
    const { layout, pieces } = layOutBatch(batch);
    const block = this.#scope.allocate(layout.bytes);
    pieces.reduce(
      (offset, piece) => (copyBytes(piece.length, block.id, offset, piece, 0), offset + piece.length),
      0,
    );
    this.#layouts.push(layout);
    this.#blocks.push(block);
  }
}

export const layoutsIn = ({ value }: TaskResult): readonly BatchLayout[] => value as BatchLayout[];

export function* batchesIn(result: TaskResult): Generator<RowBatch> {
  for (const [place, layout] of layoutsIn(result).entries()) {
    const bytes = allocateData("table", "uint8", layout.bytes);
    readBlock(at(result.blocks, place), bytes);
    yield batchOver(layout, bytes);
  }
}
