// How a memory limit is divided, and the limit on the addon's pool of idle buffers.
import { addon } from "../../core/addon.js";
import { MiB } from "../../core/sizes.js";

/** The part of a limit that tasks and results may take. The rest is for idle buffers and the allocators' slack. */
export const usableBytes = (memoryLimit: number): number => Math.floor((memoryLimit * 3) / 4);

/** The part of a limit that the pool may hold in idle buffers, for reuse. */
export const idleBytes = (memoryLimit: number): number => Math.min(Math.floor(memoryLimit / 8), 512 * MiB);

/** The pool is emptied after this long without a run, so that runs in quick succession reuse its buffers. */
const trimDelayMilliseconds = 3000;

let trimTimer: NodeJS.Timeout | undefined;

/** Lets the pool hold `bytes` of idle buffers, and cancels any pending trim. */
export function setPoolLimit(bytes: number): void {
  clearTimeout(trimTimer);
  addon().limitPool(bytes);
}

/** Returns the pool's idle memory to the system, unless another run starts soon. */
export function trimPoolWhenIdle(): void {
  clearTimeout(trimTimer);
  trimTimer = setTimeout(() => {
    addon().limitPool(0);
    addon().trimHeap();
  }, trimDelayMilliseconds).unref();
}

/** What each running task may take unforeseen. Together that is the slack: an eighth of the limit. */
export const spareBytes = (run: { readonly usableBytes: number; readonly workers: number }): number =>
  run.usableBytes / run.workers / 6;
