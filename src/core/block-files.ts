// Blocks on file: spilled, or on their way between processes. They pass through a small buffer, so reading
// part of one costs no more memory than the part.
import { createCipheriv, randomBytes } from "node:crypto";
import { closeSync, openSync, readSync, write, writeSync } from "node:fs";
import { promisify } from "node:util";

import type { Memory } from "./addon-types.js";
import { type Box, cellsIn, indicesOf } from "./boxes.js";
import { noteGarbage } from "./garbage.js";
import { copyBox, copyBytes, denseLayout, type Layout, stridedBufferAt } from "./layouts.js";
import { at } from "./lists.js";
import { keyBytes } from "./secrets.js";
import { KiB, MiB } from "./sizes.js";

/** A block that lies in part of a file. */
export interface FileBlock {
  readonly path: string;
  readonly offset: number;
  readonly bytes: number;
  /** The block's own AES-256-CTR key, which exists in memory only. */
  readonly key: Uint8Array | undefined;
}

const stagingBytes = MiB;
/** AES encrypts this many bytes at a time, and its counter counts those units. */
const cipherUnitBytes = 16;

let sharedStaging: Uint8Array | undefined;

/** The buffer through which this thread's synchronous reads and writes pass. */
function staging(): Uint8Array {
  sharedStaging ??= new Uint8Array(stagingBytes);
  return sharedStaging;
}

export const newBlockKey = (): Uint8Array => new Uint8Array(randomBytes(keyBytes));

/** Encrypts or decrypts, in place, the bytes found at `position` in a block. */
export function applyCipher({ key }: Pick<FileBlock, "key">, position: number, bytes: Uint8Array): void {
  if (!key) return;
  const counter = Buffer.alloc(cipherUnitBytes);
  counter.writeBigUInt64BE(BigInt(Math.floor(position / cipherUnitBytes)), cipherUnitBytes / 2);
  const cipher = createCipheriv("aes-256-ctr", key, counter);
  const skipped = position % cipherUnitBytes;
  if (skipped > 0) cipher.update(counter.subarray(0, skipped));
  bytes.set(cipher.update(bytes));
  noteGarbage(bytes.length + KiB);
}

function withFile(block: FileBlock, flags: string, use: (file: number) => void): void {
  const file = openSync(block.path, flags);
  try {
    use(file);
  } finally {
    closeSync(file);
  }
}

function readExactly(file: number, block: FileBlock, position: number, bytes: Uint8Array): void {
  for (let done = 0; done < bytes.length;) {
    const count = readSync(file, bytes, done, bytes.length - done, block.offset + position + done);
    if (count === 0) throw new Error("a spill file is shorter than what was written to it");
    done += count;
  }
  applyCipher(block, position, bytes);
}

export function readFileBlock(block: FileBlock, target: Memory): void {
  withFile(block, "r", (file) => {
    for (let position = 0; position < block.bytes; position += stagingBytes) {
      const bytes = staging().subarray(0, Math.min(stagingBytes, block.bytes - position));
      readExactly(file, block, position, bytes);
      copyBytes(bytes.length, target, position, bytes, 0);
    }
  });
}

/** Reading this many bytes that are not wanted costs about as much as one more system call. */
const cheapGap = 8 * KiB;

/** The shape of the parts of a box that are each worth one read. */
function shapeOfReads(shape: readonly number[], strides: readonly number[], itemSize: number): number[] {
  const lengths = shape.map(() => 1);
  for (let axis = shape.length - 1, reach = itemSize; axis >= 0; axis--) {
    const step = at(strides, axis) * itemSize;
    if (at(shape, axis) > 1 && step - reach > cheapGap) break;
    const length = Math.min(at(shape, axis), 1 + Math.floor((stagingBytes - reach) / step));
    lengths[axis] = length;
    if (length < at(shape, axis)) break;
    reach += (length - 1) * step;
  }
  return lengths;
}

/** Copies the cells of `part` out of a block that holds the cells of `box` in row-major order. */
export function readFileBlockBox(
  block: FileBlock,
  box: Box,
  part: Box,
  itemSize: number,
  target: Layout,
): void {
  if (cellsIn(part) === 0) return;
  const stored = denseLayout(undefined, box);
  const { strides } = stored;
  // The reach of a box is the number of cells in the file from its first cell to its last.
  const reachOf = (shape: readonly number[]): number =>
    shape.reduce((cells, length, axis) => cells + (length - 1) * at(strides, axis), 1);
  const read = shapeOfReads(part.shape, strides, itemSize);
  // Short reads that follow one another along an axis are gathered side by side, and copied in one go.
  const along = read.findLastIndex((length, axis) => length < at(part.shape, axis));
  const isGathered = read[along] === 1;
  const lengths = isGathered ? read.with(along, Math.floor(stagingBytes / (reachOf(read) * itemSize))) : read;

  withFile(block, "r", (file) => {
    for (const index of indicesOf(part.shape.map((length, axis) => Math.ceil(length / at(lengths, axis))))) {
      const skipped = index.map((place, axis) => place * at(lengths, axis));
      const start = skipped.map((cells, axis) => at(part.start, axis) + cells);
      const shape = skipped.map((cells, axis) => Math.min(at(lengths, axis), at(part.shape, axis) - cells));
      const count = isGathered ? at(shape, along) : 1;
      const step = isGathered ? at(strides, along) : 0;
      const reach = reachOf(isGathered ? read : shape);
      const first = stridedBufferAt(stored, start)[1];
      for (let row = 0; row < count; row++) {
        readExactly(
          file,
          block,
          (first + row * step) * itemSize,
          staging().subarray(row * reach * itemSize, (row + 1) * reach * itemSize),
        );
      }
      copyBox({ start, shape }, itemSize, target, {
        memory: staging(),
        start,
        offset: 0,
        strides: isGathered ? strides.with(along, reach) : strides,
      });
    }
  });
}

/** A block's content as it goes to file, a buffer at a time, with each one's place in the file. */
function* portions(block: FileBlock, source: Memory, buffer: Uint8Array): Generator<[Uint8Array, number]> {
  for (let position = 0; position < block.bytes; position += buffer.length) {
    const bytes = buffer.subarray(0, Math.min(buffer.length, block.bytes - position));
    copyBytes(bytes.length, bytes, 0, source, position);
    applyCipher(block, position, bytes);
    yield [bytes, block.offset + position];
  }
}

export function writeFileBlock(block: FileBlock, source: Memory): void {
  withFile(block, "r+", (file) => {
    for (const [bytes, position] of portions(block, source, staging())) {
      for (let done = 0; done < bytes.length;)
        done += writeSync(file, bytes, done, bytes.length - done, position + done);
    }
  });
}

const writeLater = promisify(write);
const spareBuffers: Uint8Array[] = [];

/** Does what `writeFileBlock` does, to a file that is open, and leaves the event loop free. */
export async function writeFileBlockLater(file: number, block: FileBlock, source: Memory): Promise<void> {
  const buffer = spareBuffers.pop() ?? new Uint8Array(stagingBytes);
  for (const [bytes, position] of portions(block, source, buffer)) {
    for (let done = 0; done < bytes.length;) {
      done += (await writeLater(file, bytes, done, bytes.length - done, position + done)).bytesWritten;
    }
  }
  if (spareBuffers.length === 0) spareBuffers.push(buffer);
}
