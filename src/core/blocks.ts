// The bytes that tasks hand each other. A block never changes once its task has ended.
import { addon } from "./addon.js";
import type { Memory } from "./addon-types.js";
import { type FileBlock, readFileBlock, readFileBlockBox } from "./block-files.js";
import type { Box } from "./boxes.js";
import { bytesOf } from "./dtypes.js";
import { copyBox, copyBytes, denseLayout, type Layout } from "./layouts.js";

/** Addon memory, which every thread of the process can use and none can reach from JavaScript. */
export interface PooledBlock {
  readonly id: number;
  readonly bytes: number;
}

export type Block = PooledBlock | FileBlock;

export const isPooled = (block: Block): block is PooledBlock => "id" in block;

/** Owns the blocks allocated through it, until they are handed on or it is released. */
export class BlockScope {
  readonly #ids = new Set<number>();

  allocate(bytes: number): PooledBlock {
    const id = addon().allocateBlock(bytes);
    this.#ids.add(id);
    return { id, bytes };
  }

  copyOf(data: ArrayBufferView): PooledBlock {
    const block = this.allocate(data.byteLength);
    copyBytes(block.bytes, block.id, 0, bytesOf(data), 0);
    return block;
  }

  /** Lends a block's content in memory, read in first if it is on file. It must not be written to. */
  withMemory(block: Block, use: (memory: Memory) => void): void {
    const resident = isPooled(block) ? block : this.allocate(block.bytes);
    if (!isPooled(block)) readFileBlock(block, resident.id);
    use(resident.id);
    if (resident !== block) this.free(resident);
  }

  /** Leaves a block to its next owner, so that releasing this scope does not free it. */
  disown(block: Block): void {
    if (isPooled(block)) this.#ids.delete(block.id);
  }

  free(block: PooledBlock): void {
    if (this.#ids.delete(block.id)) addon().releaseBlock(block.id);
  }

  release(): void {
    for (const id of this.#ids) addon().releaseBlock(id);
    this.#ids.clear();
  }
}

/** Copies the whole content of a block. */
export function readBlock(block: Block, target: Memory): void {
  if (isPooled(block)) copyBytes(block.bytes, target, 0, block.id, 0);
  else readFileBlock(block, target);
}

/** Copies the cells of `part` out of a block that holds the cells of `box` in row-major order. */
export function readBlockBox(block: Block, box: Box, part: Box, itemSize: number, target: Layout): void {
  if (isPooled(block)) copyBox(part, itemSize, target, denseLayout(block.id, box));
  else readFileBlockBox(block, box, part, itemSize, target);
}
