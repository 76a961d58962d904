// The memory budget, which decides when a run may start more work.
//
// A run is charged for the results that it holds, the memory that its running batches declared, the users' data in
// its plan, and its workers' heaps. A task is admitted if it fits two limits: the run's own, and the largest limit
// among all the runs of this thread, which they share with the persisted arrays. If it does not fit, the run waits
// for a task to end, or spills results to disk, oldest first.
import { keptHeapBytes } from "../../core/addon.js";
import { TilewiseError } from "../../core/errors.js";
import { largest, sum } from "../../core/lists.js";
import { formatSize, MiB } from "../../core/sizes.js";
import type { PlanCopies } from "../../graph/plan-copies.js";
import type { Operation, TaskMemory } from "../../graph/task.js";
import { idleBytes, setPoolLimit, trimPoolWhenIdle, usableBytes } from "../shared/memory-limits.js";
import { Account, persistedResults, type StoredResult } from "../shared/stored-result.js";

/** The error for a task that could not fit the limit even if it ran alone. */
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

/** What a budget needs of the run that it belongs to. */
export interface BudgetedRun {
  readonly workerKind: keyof typeof workerBytes;
  readonly workers: number;
  readonly memoryLimit: number;
  /** The users' data that the run's plan holds. */
  readonly copies: () => PlanCopies | undefined;
  /** Starts one batch, if the run has one and the budget admits it, and says whether it did. */
  startNext(): boolean;
  /** Moves results to file, and takes them off their accounts. */
  spill(results: readonly StoredResult[]): Promise<void>;
}

/** The runs that share limits. A run nested in a task has a group of its own, since that task occupies a worker. */
export class BudgetGroup {
  readonly members = new Set<Budget>();
  #isWaking = false;

  /** Lets the runs start what they can, one batch each in rotation. */
  wake(): void {
    if (this.#isWaking) return;
    this.#isWaking = true;
    try {
      for (const member of this.members) {
        // Adding a member again puts it last, where this loop visits it once more.
        if (member.run.startNext() && this.members.delete(member)) this.members.add(member);
      }
    } finally {
      this.#isWaking = false;
    }
  }
}

/** The group of every run on this thread that is not nested in a task. */
export const sharedGroup = new BudgetGroup();

/** The runs that count against one limit, and the account of persisted arrays if it counts too. */
interface SharedLimit {
  readonly budgets: readonly Budget[];
  readonly persisted: readonly Account[];
}

const bytesOn = (accounts: readonly Account[]): number => sum(accounts.map(({ bytes }) => bytes));

/** One run's share of the memory and the workers. */
export class Budget {
  readonly run: BudgetedRun;
  /** The results that the run holds in memory. */
  readonly held = new Account();
  readonly #group: BudgetGroup;
  /** The number of the run's batches in progress. */
  #running = 0;
  #reservedBytes = 0;
  #isSpilling = false;
  #mostRunning = 0;
  /** The most scratch memory that a worker's heap may retain from the tasks that it has run. */
  #retainedHeapBytes = 0;

  constructor(run: BudgetedRun, group: BudgetGroup) {
    this.run = run;
    this.#group = group;
    group.members.add(this);
    this.#limitPool();
  }

  /** The memory that the run holds, once `tasksAtOnce` of its tasks have run at the same time. */
  #usedBytes(tasksAtOnce: number): number {
    return this.held.bytes + this.#reservedBytes + (this.run.copies()?.bytesWith(tasksAtOnce) ?? 0);
  }

  /** The most tasks that will have run at the same time, if one more starts. */
  get #mostWithNext(): number {
    return Math.max(this.#mostRunning, this.#running + 1);
  }

  /** The memory that the run holds, plus that of the persisted arrays. */
  get chargedBytes(): number {
    return this.#usedBytes(this.#mostRunning) + persistedResults.bytes;
  }

  /** The run's own limit. */
  get #alone(): SharedLimit {
    return { budgets: [this], persisted: [] };
  }

  /** The limit that the run shares with the rest of its group. */
  get #together(): SharedLimit {
    return { budgets: [...this.#group.members], persisted: [persistedResults] };
  }

  /** The memory that the workers would hold besides blocks and scratch, if one more task started. */
  get #workerMemoryBytes(): number {
    return this.#mostWithNext * (workerBytes[this.run.workerKind] + this.#retainedHeapBytes);
  }

  get isBusy(): boolean {
    return this.#running > 0;
  }

  /** How many more batches the run could start now. */
  get idleWorkers(): number {
    const members = [...this.#group.members];
    const workers = largest(members.map(({ run }) => run.workers));
    const running = sum(members.map((member) => member.#running));
    return Math.max(0, Math.min(this.run.workers - this.#running, workers - running));
  }

  /** The bytes that could be reserved now. */
  get freeBytes(): number {
    return Math.min(Budget.#freeAmong(this.#alone), Budget.#freeAmong(this.#together));
  }

  /** Whether a task of this size may start. If not, waiting will make room, by spilling if need be. */
  admits({ scratch, output }: TaskMemory): boolean {
    const bytes = scratch + output;
    this.#retainedHeapBytes = Math.max(this.#retainedHeapBytes, Math.min(scratch, keptHeapBytes));
    return this.#admitAmong(this.#alone, bytes) && this.#admitAmong(this.#together, bytes);
  }

  /** Reserves a worker and some memory, until the returned function is called. */
  reserve(bytes: number): () => void {
    this.#running++;
    this.#mostRunning = Math.max(this.#mostRunning, this.#running);
    this.#reservedBytes += bytes;
    return () => {
      this.#running--;
      this.#reservedBytes -= bytes;
    };
  }

  wake(): void {
    this.#group.wake();
  }

  /** Removes the run from its group. Any result that it still holds has another owner, and so counts as persisted. */
  leave(): void {
    for (const result of this.held.results) persistedResults.add(result);
    if (!this.#group.members.delete(this)) return;
    this.#limitPool();
    this.wake();
  }

  #limitPool(): void {
    if (this.#group !== sharedGroup) return;
    const limits = [...sharedGroup.members].map(({ run }) => run.memoryLimit);
    if (limits.length > 0) setPoolLimit(idleBytes(largest(limits)));
    else trimPoolWhenIdle();
  }

  static #usableAmong(budgets: readonly Budget[]): number {
    return usableBytes(largest(budgets.map(({ run }) => run.memoryLimit)));
  }

  static #freeAmong({ budgets, persisted }: SharedLimit): number {
    // Runs share their workers, so the workers' memory counts once.
    const threads = largest(budgets.map((budget) => budget.#workerMemoryBytes));
    const used = sum(budgets.map((budget) => budget.#usedBytes(budget.#mostWithNext))) + bytesOn(persisted);
    return Budget.#usableAmong(budgets) - threads - used;
  }

  /** Whether `bytes` more fit a limit. If they do not, it may start a spill. */
  #admitAmong(limit: SharedLimit, bytes: number): boolean {
    const missing = bytes - Budget.#freeAmong(limit);
    if (missing <= 0) return true;
    const { budgets, persisted } = limit;
    if (budgets.some((budget) => budget.#isSpilling)) return false;
    const isBusy = budgets.some((budget) => budget.isBusy);
    const heldBytes = bytesOn([...persisted, ...budgets.map(({ held }) => held)]);
    // While results take under half of the memory, waiting for a task to end is cheaper than spilling.
    if (isBusy && heldBytes < Budget.#usableAmong(budgets) / 2) return false;
    // Persisted arrays go first, since they are the oldest results, and may never be needed again.
    const isSpilling =
      persisted.some((account) => this.#startSpill(account, missing)) ||
      budgets.some((budget) => budget.#startSpill(budget.held, missing));
    // With nothing to spill and nothing to wait for, the task runs alone, on the part of the limit that is set aside.
    return !isSpilling && !isBusy;
  }

  /** Starts to spill the oldest `bytes` of an account. It gives false if nothing there can be spilled. */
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
    this.#isSpilling = true;
    void this.run.spill(chosen).finally(() => {
      this.#isSpilling = false;
      this.wake();
    });
    return true;
  }
}
