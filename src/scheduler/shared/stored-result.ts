// The results that the calling thread owns, the accounts that they are charged to, and the handles to them.
import { addon } from "../../core/addon.js";
import { type Block, isPooled } from "../../core/blocks.js";
import { sum } from "../../core/lists.js";
import { type Handle, releasedError, type TaskResult } from "../../graph/task.js";
import type { SpillFile } from "./spill-file.js";

/** A reference-counted result, in memory or on file. The calling thread owns it, so it outlives any worker. */
export class StoredResult {
  readonly bytes: number;
  /** The account that the result is charged to, if any. */
  account: Account | undefined;

  #result: TaskResult;
  /** For each block that is on file, its file. */
  #files: (SpillFile | undefined)[];
  #owners = 1;
  #readers = 0;
  /** The IDs of blocks that have been copied to file, but that a task may still be reading in memory. */
  #supersededBlocks: number[] | undefined;
  #moving: Promise<void> | undefined;

  /** `file` holds whichever of the result's blocks are on file. */
  constructor(result: TaskResult, file?: SpillFile) {
    this.#result = result;
    this.#files = result.blocks.map((block) => (isPooled(block) ? undefined : file));
    this.bytes = sum(result.blocks.map((block) => block.bytes));
  }

  get result(): TaskResult {
    return this.#result;
  }

  get isBeingRead(): boolean {
    return this.#readers > 0;
  }

  get isInMemory(): boolean {
    return this.#result.blocks.some((block) => isPooled(block) && block.bytes > 0);
  }

  retain(): this {
    this.#owners++;
    return this;
  }

  release(): void {
    this.#owners--;
    if (this.#owners > 0) return;
    this.account?.remove(this);
    for (const [index, block] of this.#result.blocks.entries()) {
      if (isPooled(block)) addon().releaseBlock(block.id);
      else this.#files[index]?.free(block);
    }
  }

  /** Keeps the blocks of `result` valid, even if they move, until `stopReading`. */
  startReading(): void {
    this.#owners++;
    this.#readers++;
  }

  stopReading(): void {
    this.#readers--;
    if (this.#readers === 0)
      for (const id of this.#supersededBlocks?.splice(0) ?? []) addon().releaseBlock(id);
    this.release();
  }

  /** Puts the blocks on file, and frees their memory as soon as nothing reads it. */
  moveTo(file: SpillFile): Promise<void> {
    this.#moving ??= this.#move(file).finally(() => {
      this.#moving = undefined;
    });
    return this.#moving;
  }

  async #move(file: SpillFile): Promise<void> {
    this.startReading();
    try {
      for (const [index, block] of this.#result.blocks.entries()) {
        if (!isPooled(block) || block.bytes === 0) continue;
        const fileBlock: Block = await file.write(block);
        this.#files[index] = file;
        this.#result = { ...this.#result, blocks: this.#result.blocks.with(index, fileBlock) };
        this.#supersededBlocks ??= [];
        this.#supersededBlocks.push(block.id);
      }
    } finally {
      this.stopReading();
    }
  }
}

/** Results that count against a budget, oldest first. A result is on one account at a time. */
export class Account {
  readonly results = new Set<StoredResult>();
  bytes = 0;

  add(result: StoredResult): void {
    if (result.bytes === 0) return;
    result.account?.remove(result);
    this.results.add(result);
    this.bytes += result.bytes;
    result.account = this;
  }

  remove(result: StoredResult): void {
    if (this.results.delete(result)) this.bytes -= result.bytes;
    result.account = undefined;
  }
}

/**
 * The results that have outlived their runs on this thread: the blocks of persisted arrays. Every run pays for them.
 */
export const persistedResults = new Account();

/** One owner's share of a stored result. */
export class LocalHandle implements Handle {
  #stored: StoredResult | undefined;
  #isReading = false;

  constructor(stored: StoredResult) {
    this.#stored = stored.retain();
  }

  /** The result, or undefined once this handle has been released. */
  get stored(): StoredResult | undefined {
    return this.#stored;
  }

  share(operation: string): LocalHandle {
    return new LocalHandle(storedResultOf(operation, this));
  }

  /** Gives the result, whose blocks stay where they are until this handle is released. */
  read(operation: string): TaskResult {
    const stored = storedResultOf(operation, this);
    if (!this.#isReading) stored.startReading();
    this.#isReading = true;
    return stored.result;
  }

  release(): void {
    if (this.#isReading) this.#stored?.stopReading();
    this.#stored?.release();
    this.#stored = undefined;
  }
}

/** The result that a local handle refers to. It throws if the handle has been released. */
export function storedResultOf(operation: string, handle: Handle): StoredResult {
  if (handle instanceof LocalHandle && handle.stored) return handle.stored;
  throw releasedError(operation);
}
