import { addon } from "../../core/addon.js";
import { type Block, isPooled } from "../../core/blocks.js";
import { sum } from "../../core/lists.js";
import { type Handle, releasedError, type TaskResult } from "../../graph/task.js";
import type { SpillFile } from "./spill-file.js";

/** A task's result in the care of the calling thread, in memory or on file. It outlives any worker. */
export class StoredResult {
  readonly bytes: number;
  /** The results that a budget is paying for, while this is one of them. */
  account: Account | undefined;

  #result: TaskResult;
  #files: (SpillFile | undefined)[];
  #owners = 1;
  #readers = 0;
  /** Memory whose content has gone to file, but which a task may still be reading. */
  #leftBehind: number[] | undefined;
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
    if (--this.#owners > 0) return;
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
    if (--this.#readers === 0) for (const id of this.#leftBehind?.splice(0) ?? []) addon().releaseBlock(id);
    this.release();
  }

  /** Puts the blocks on file, and frees their memory as soon as nothing reads it. */
  moveTo(file: SpillFile): Promise<void> {
    this.#moving ??= this.#move(file).finally(() => (this.#moving = undefined));
    return this.#moving;
  }

  async #move(file: SpillFile): Promise<void> {
    this.startReading();
    try {
      for (const [index, block] of this.#result.blocks.entries()) {
        if (!isPooled(block) || block.bytes === 0) continue;
        const filed: Block = await file.write(block);
        this.#files[index] = file;
        this.#result = { ...this.#result, blocks: this.#result.blocks.with(index, filed) };
        (this.#leftBehind ??= []).push(block.id);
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

/** The results that have outlived their runs on this thread: the blocks of persisted arrays. Every run pays for them. */
export const persistedResults = new Account();

/** One owner's share of a stored result. */
export class LocalHandle implements Handle {
  #stored: StoredResult | undefined;
  #isReading = false;

  constructor(stored: StoredResult) {
    this.#stored = stored.retain();
  }

  /** Undefined once released. */
  get stored(): StoredResult | undefined {
    return this.#stored;
  }

  share(operation: string): LocalHandle {
    return new LocalHandle(storedBehind(operation, this));
  }

  /** The result, whose blocks stay where they are until this handle is released. */
  read(operation: string): TaskResult {
    const stored = storedBehind(operation, this);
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

export function storedBehind(operation: string, handle: Handle): StoredResult {
  if (handle instanceof LocalHandle && handle.stored) return handle.stored;
  throw releasedError(operation);
}
