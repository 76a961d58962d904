// The files that hold blocks which do not fit in memory, or which pass between processes.
import { ftruncateSync } from "node:fs";

import { type FileBlock, newBlockKey, writeFileBlock, writeFileBlockLater } from "../../core/block-files.js";
import type { PooledBlock } from "../../core/blocks.js";
import { codeOf, messageOf, TilewiseError } from "../../core/errors.js";
import { getOrInsert } from "../../core/lists.js";
import { isConfidential } from "../../core/secrets.js";
import { type ByteRange, FreeExtents } from "../local/extents.js";
import { PrivateFile } from "./private-file.js";

/** Lets a worker process write its results into a spill file during one batch. */
export interface FileLease {
  readonly directory: string;
  readonly path: string;
  readonly free: readonly ByteRange[];
}

export function spillError(directory: string, cause: unknown): TilewiseError {
  const isFull = ["ENOSPC", "EDQUOT", "EFBIG"].includes(String(codeOf(cause)));
  const problem = isFull
    ? `there is no space left on the disk that holds ${directory}`
    : `${directory} cannot be written to`;
  return new TilewiseError(isFull ? "DISK_FULL" : "STORAGE", "spill", `${problem} (${messageOf(cause)})`, {
    received: directory,
    remedy: "Choose another spillDirectory, or raise memoryLimit.",
    cause,
  });
}

/** Allocates room in a file for a block of `bytes`, with an encryption key if the data may be secret. */
export function allocateFileBlock(path: string, freeSpace: FreeExtents, bytes: number): FileBlock {
  return {
    path,
    offset: freeSpace.allocate(bytes),
    bytes,
    key: isConfidential() ? newBlockKey() : undefined,
  };
}

/** The file for persisted results in each spill directory. */
const persistedFiles = new Map<string, SpillFile>();

/** A file of blocks, with one writer at a time. It is removed once it has been retired and its last block freed. */
export class SpillFile {
  readonly #directory: string;
  readonly #file: PrivateFile;
  readonly #freeSpace = new FreeExtents();
  #blockCount = 0;
  #isRetired = false;

  constructor(directory: string) {
    this.#directory = directory;
    try {
      this.#file = new PrivateFile(directory);
    } catch (cause) {
      throw spillError(directory, cause);
    }
  }

  /** The file for results that have outlived their runs. Runs share it, and it is removed with its last block. */
  static forPersisted(directory: string): SpillFile {
    return getOrInsert(persistedFiles, directory, () => {
      const file = new SpillFile(directory);
      file.#isRetired = true;
      return file;
    });
  }

  /** Copies a block to the file, off this thread. */
  async write({ id, bytes }: PooledBlock): Promise<FileBlock> {
    const block = allocateFileBlock(this.#file.path, this.#freeSpace, bytes);
    this.#blockCount++;
    try {
      await writeFileBlockLater(this.#file.descriptor, block, id);
      return block;
    } catch (cause) {
      this.free(block);
      throw spillError(this.#directory, cause);
    }
  }

  /** Copies bytes to the file as a new block, and blocks this thread meanwhile. */
  writeSync(bytes: Uint8Array): FileBlock {
    const block = allocateFileBlock(this.#file.path, this.#freeSpace, bytes.length);
    this.#blockCount++;
    try {
      writeFileBlock(block, bytes);
      return block;
    } catch (cause) {
      this.free(block);
      throw spillError(this.#directory, cause);
    }
  }

  lease(): FileLease {
    return { directory: this.#directory, path: this.#file.path, free: this.#freeSpace.sample() };
  }

  /** Takes ownership of a block that was written under a lease. */
  claim(block: FileBlock): void {
    this.#freeSpace.claim(block.offset, block.bytes);
    this.#blockCount++;
  }

  free(block: FileBlock): void {
    this.#freeSpace.free(block.offset, block.bytes);
    this.#blockCount--;
    if (this.#blockCount === 0 && this.#isRetired) this.#close();
  }

  /** Declares that the file's run has ended, so that the file shrinks now and closes with its last block. */
  retire(): void {
    this.#isRetired = true;
    if (this.#blockCount === 0) this.#close();
    else ftruncateSync(this.#file.descriptor, this.#freeSpace.end);
  }

  #close(): void {
    if (persistedFiles.get(this.#directory) === this) persistedFiles.delete(this.#directory);
    this.#file.close();
  }
}
