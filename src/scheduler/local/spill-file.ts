import { ftruncateSync } from "node:fs";

import { type FileBlock, newBlockKey, writeFiledLater } from "../../core/block-files.js";
import type { PooledBlock } from "../../core/blocks.js";
import { codeOf, messageOf, TilewiseError } from "../../core/errors.js";
import { getOrInsert } from "../../core/lists.js";
import { isConfidential } from "../../core/secrets.js";
import { type Extent, FreeExtents } from "./extents.js";
import { PrivateFile } from "./private-files.js";

/** Lets a worker process write its results into a spill file during one batch. */
export interface Lease {
  readonly directory: string;
  readonly path: string;
  readonly free: readonly Extent[];
}

export function spillError(directory: string, cause: unknown): TilewiseError {
  const full = ["ENOSPC", "EDQUOT", "EFBIG"].includes(String(codeOf(cause)));
  const problem = full
    ? `there is no space left on the disk that holds ${directory}`
    : `${directory} cannot be written to`;
  return new TilewiseError(full ? "DISK_FULL" : "STORAGE", "spill", `${problem} (${messageOf(cause)})`, {
    received: directory,
    remedy: "Choose another spillDirectory, or raise memoryLimit.",
    cause,
  });
}

/** A place in a file for a block of this size, with a key if the data may be secret. */
export function placeBlock(path: string, extents: FreeExtents, bytes: number): FileBlock {
  return { path, offset: extents.allocate(bytes), bytes, key: isConfidential() ? newBlockKey() : undefined };
}

/** By directory. */
const persistedFiles = new Map<string, SpillFile>();

/** Holds blocks for one writer at a time. It goes when its run has ended and its last block is freed. */
export class SpillFile {
  readonly #directory: string;
  readonly #file: PrivateFile;
  readonly #extents = new FreeExtents();
  #blocks = 0;
  #retired = false;

  constructor(directory: string) {
    this.#directory = directory;
    try {
      this.#file = new PrivateFile(directory);
    } catch (cause) {
      throw spillError(directory, cause);
    }
  }

  /** The file for results that have outlived their runs. Runs share it, and it goes with its last block. */
  static forPersisted(directory: string): SpillFile {
    return getOrInsert(persistedFiles, directory, () => {
      const file = new SpillFile(directory);
      file.#retired = true;
      return file;
    });
  }

  async write({ id, bytes }: PooledBlock): Promise<FileBlock> {
    const block = placeBlock(this.#file.path, this.#extents, bytes);
    this.#blocks++;
    try {
      await writeFiledLater(this.#file.descriptor, block, id);
      return block;
    } catch (cause) {
      this.free(block);
      throw spillError(this.#directory, cause);
    }
  }

  lease(): Lease {
    return { directory: this.#directory, path: this.#file.path, free: this.#extents.sample() };
  }

  /** Takes charge of a block that was written under a lease. */
  claim(block: FileBlock): void {
    this.#extents.claim(block.offset, block.bytes);
    this.#blocks++;
  }

  free(block: FileBlock): void {
    this.#extents.free(block.offset, block.bytes);
    if (--this.#blocks === 0 && this.#retired) this.#close();
  }

  retire(): void {
    this.#retired = true;
    if (this.#blocks === 0) this.#close();
    else ftruncateSync(this.#file.descriptor, this.#extents.end);
  }

  #close(): void {
    if (persistedFiles.get(this.#directory) === this) persistedFiles.delete(this.#directory);
    this.#file.close();
  }
}
