// Decides when a run may start more work. Each run keeps to its own limits, and all the runs of this thread
// together, with its persisted arrays, to the largest of theirs.
import { addon, keptHeapBytes } from "../../core/addon.js";
import { TilewiseError } from "../../core/errors.js";
import { largest, sum } from "../../core/lists.js";
import { formatSize, MiB } from "../../core/sizes.js";
import type { PlanCopies } from "../../graph/plan-copies.js";
import type { Operation, TaskMemory } from "../../graph/task.js";
import { Account, persistedResults, type StoredResult } from "./stored-result.js";

/** The part of a limit that tasks may declare. The rest is for idle buffers and the allocators' slack. */
export const usableBytes = (memoryLimit: number): number => Math.floor((memoryLimit * 3) / 4);

/** The most that the pool may keep for reuse. */
export const idleBytes = (memoryLimit: number): number => Math.min(Math.floor(memoryLimit / 8), 512 * MiB);

export function tooLargeForBudget(
  { name, memoryRemedy = "use smaller chunks or tiles" }: Operation,
  bytes: number,
  memoryLimit: number,
): TilewiseError {
  const needed = Math.ceil((bytes * memoryLimit) / Math.max(1, usableBytes(memoryLimit)) / MiB) * MiB;
  const problem = `one task needs ${formatSize(bytes)}, which does not fit a memoryLimit of ${formatSize(memoryLimit)}`;
  return new TilewiseError("MEMORY_LIMIT", name, problem, {
    received: memoryLimit,
    remedy: `Raise memoryLimit to ${needed / MiB}MiB or more, or ${memoryRemedy}.`,
  });
}

/** How far a busy worker's JavaScript heap and code grow. A process also has its own pages of every library. */
const workerBytes = { thread: 5 * MiB, process: 16 * MiB };

let trimming: NodeJS.Timeout | undefined;

/** Lets the pool keep `bytes`, until `trimPoolWhenIdle` takes effect. */
export function keepPool(bytes: number): void {
  clearTimeout(trimming);
  addon().limitPool(bytes);
}

export function trimPoolWhenIdle(): void {
  clearTimeout(trimming);
  trimming = setTimeout(() => {
    addon().limitPool(0);
    addon().trimHeap();
  }, 3000).unref();
}

export interface Tenant {
  readonly workerKind: keyof typeof workerBytes;
  readonly workers: number;
  readonly memoryLimit: number;
  /** What the run's plan holds of users' data. */
  readonly copies: () => PlanCopies | undefined;
  /** Starts one batch if it has one and the budget admits it. */
  startNext(): boolean;
  /** Moves results to file, and takes them off their accounts. */
  spill(results: readonly StoredResult[]): Promise<void>;
}

/** Runs that share limits. A run nested in a task has a group of its own, since the task holds a place. */
export class BudgetGroup {
  readonly members = new Set<Budget>();
  #waking = false;

  /** Lets the runs start what they can, taking turns. */
  wake(): void {
    if (this.#waking) return;
    this.#waking = true;
    try {
      for (const member of this.members) {
        // Adding it again puts it last, where this loop meets it once more.
        if (member.tenant.startNext() && this.members.delete(member)) this.members.add(member);
      }
    } finally {
      this.#waking = false;
    }
  }
}

export const sharedGroup = new BudgetGroup();

/** The runs that must keep to one limit between them, and the account of persisted arrays if it must too. */
interface Sharing {
  readonly budgets: readonly Budget[];
  readonly persisted: readonly Account[];
}

const bytesOn = (accounts: readonly Account[]): number => sum(accounts.map(({ bytes }) => bytes));

export class Budget {
  readonly tenant: Tenant;
  readonly held = new Account();
  readonly #group: BudgetGroup;
  #running = 0;
  #reserved = 0;
  #spilling = false;
  #mostRunning = 0;
  /** What a thread's heap may still hold of the scratch of the tasks that it has run. */
  #keptBytes = 0;
  constructor(tenant: Tenant, group: BudgetGroup) {
    this.tenant = tenant;
    this.#group = group;
    group.members.add(this);
    this.#limitPool();
  }

  /** What the run holds, once so many of its tasks have run at the same time. */
  #usedBytes(tasksAtOnce: number): number {
    return this.held.bytes + this.#reserved + (this.tenant.copies()?.bytesWith(tasksAtOnce) ?? 0);
  }

  /** The most tasks that will have run at the same time, if one more starts. */
  get #mostWithNext(): number {
    return Math.max(this.#mostRunning, this.#running + 1);
  }

  /** What the run holds, and the persisted arrays beside it. */
  get chargedBytes(): number {
    return this.#usedBytes(this.#mostRunning) + persistedResults.bytes;
  }

  get #alone(): Sharing {
    return { budgets: [this], persisted: [] };
  }

  get #together(): Sharing {
    return { budgets: [...this.#group.members], persisted: [persistedResults] };
  }

  /** What the threads would hold besides blocks and scratch, if one more task started. */
  get #threadBytes(): number {
    return this.#mostWithNext * (workerBytes[this.tenant.workerKind] + this.#keptBytes);
  }

  get isBusy(): boolean {
    return this.#running > 0;
  }

  get hasFreePlace(): boolean {
    const members = [...this.#group.members];
    const places = largest(members.map(({ tenant }) => tenant.workers));
    return this.#running < this.tenant.workers && sum(members.map((member) => member.#running)) < places;
  }

  /** The bytes that could be reserved now. */
  get freeBytes(): number {
    return Math.min(Budget.#freeAmong(this.#alone), Budget.#freeAmong(this.#together));
  }

  /** Whether a task of this size may start. If not, waiting will make room, by spilling if need be. */
  admits({ scratch, output }: TaskMemory): boolean {
    const bytes = scratch + output;
    this.#keptBytes = Math.max(this.#keptBytes, Math.min(scratch, keptHeapBytes));
    return this.#admitAmong(this.#alone, bytes) && this.#admitAmong(this.#together, bytes);
  }

  /** Takes a place and some memory, until the returned function is called. */
  reserve(bytes: number): () => void {
    this.#mostRunning = Math.max(this.#mostRunning, ++this.#running);
    this.#reserved += bytes;
    return () => {
      this.#running--;
      this.#reserved -= bytes;
    };
  }

  wake(): void {
    this.#group.wake();
  }

  /** Ends the run's share. Whatever it still holds has been kept by someone, and so is persisted. */
  leave(): void {
    for (const result of this.held.results) persistedResults.add(result);
    if (!this.#group.members.delete(this)) return;
    this.#limitPool();
    this.wake();
  }

  #limitPool(): void {
    if (this.#group !== sharedGroup) return;
    const limits = [...sharedGroup.members].map(({ tenant }) => tenant.memoryLimit);
    if (limits.length > 0) keepPool(idleBytes(largest(limits)));
    else trimPoolWhenIdle();
  }

  static #usableAmong(budgets: readonly Budget[]): number {
    return usableBytes(largest(budgets.map(({ tenant }) => tenant.memoryLimit)));
  }

  static #freeAmong({ budgets, persisted }: Sharing): number {
    // Runs share their threads, so what those hold counts once.
    const threads = largest(budgets.map((budget) => budget.#threadBytes));
    const used = sum(budgets.map((budget) => budget.#usedBytes(budget.#mostWithNext))) + bytesOn(persisted);
    return Budget.#usableAmong(budgets) - threads - used;
  }

  #admitAmong(sharing: Sharing, bytes: number): boolean {
    const missing = bytes - Budget.#freeAmong(sharing);
    if (missing <= 0) return true;
    const { budgets, persisted } = sharing;
    if (budgets.some((budget) => budget.#spilling)) return false;
    const busy = budgets.some((budget) => budget.isBusy);
    const heldBytes = bytesOn([...persisted, ...budgets.map(({ held }) => held)]);
    // While tasks hold more than results do, waiting for one is cheaper than the disk.
    if (busy && heldBytes < Budget.#usableAmong(budgets) / 2) return false;
    // Persisted arrays go first, since they are the oldest results, and may never be needed again.
    const isSpilling =
      persisted.some((account) => this.#startSpill(account, missing)) ||
      budgets.some((budget) => budget.#startSpill(budget.held, missing));
    // With nothing to spill and nothing to wait for, the task runs alone, on the part of the limit that is set aside.
    return !isSpilling && !busy;
  }

  #startSpill(account: Account, bytes: number): boolean {
    const chosen: StoredResult[] = [];
    let total = 0;
    for (const result of account.results) {
      if (total >= bytes) break;
      if (result.isBeingRead) continue;
      chosen.push(result);
      total += result.bytes;
    }
    if (chosen.length === 0) return false;
    this.#spilling = true;
    void this.tenant.spill(chosen).finally(() => {
      this.#spilling = false;
      this.wake();
    });
    return true;
  }
}
