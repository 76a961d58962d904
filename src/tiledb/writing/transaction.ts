// The one way to change a stored array. Creating, updating, replacing, consolidating and vacuuming all go through it:
//
// 1. Stage: put the work together in a staging folder inside the array, where no reader looks.
// 2. Lock the array, and recover the commit of every dead writer.
// 3. Plan: check again what the work assumed, and say which steps commit it.
// 4. Commit, through a journal, and then tidy.
import { mapConcurrently } from "../../core/concurrency.js";
import { checkNotAborted, codeOf, TilewiseError } from "../../core/errors.js";
import { ContextLease, type Location } from "../contexts.js";
import { isRefusal } from "../file-errors.js";
import type { ArrayFolder } from "../files.js";
import { type ArrayListing, listArray } from "../listing.js";
import { Connection, storageError } from "../location.js";
import { parentOf } from "../uris.js";
import { ArrayLock, lostError } from "./array-lock.js";
import {
  canUndo,
  closeJournal,
  decideCommit,
  type Journal,
  prepareCommit,
  recoverCommit,
  takeSteps,
  undoCommit,
} from "./journal.js";
import { prefixInside, Staging } from "./staging.js";
import { type Move, pathsOf, type Step, syncParents, takeStep } from "./steps.js";
import type { OtherWriter } from "./writers.js";

/** What a transaction is to do to its array. */
export interface CommitPlan {
  /** Staged folders of fragments to move in. No reader sees them before a step commits them. */
  readonly fragments?: readonly Move[];
  /** What readers see change, in order. All of them are taken, or none. */
  readonly steps?: readonly Step[];
  /** Paths that no reader uses once the steps are taken. */
  readonly garbage?: readonly string[];
  /**
   * Rounds of further steps, which leave what the array holds as it is, wherever they stop. They are in no journal,
   * since the next vacuum works them out afresh.
   */
  readonly tidying?: readonly (readonly Step[])[];
}

/** Makes a plan while the array is locked. `checkLock` must come just before any change that it makes by itself. */
export type CommitPlanner = (
  listing: ArrayListing,
  checkLock: () => Promise<void>,
) => CommitPlan | Promise<CommitPlan>;

/** The error of a commit that failed at a point from which it can neither be finished nor undone just now. */
export function inDoubtError({ operation, location }: Connection, error: unknown): TilewiseError {
  const { code, message } = storageError(operation, location, error);
  return new TilewiseError(code, operation, message.slice(`${operation}: `.length), {
    received: location.uri,
    remedy:
      "The commit was cut off, and may still take effect: look after the next write or vacuum, which finishes or undoes it.",
  });
}

export class Transaction {
  readonly connection: Connection;
  readonly staging: Staging;
  #hasJournal = false;
  #ending: Promise<void> | undefined;

  /**
   * Makes the staging folder, whose name starts with `prefix`. One that is not inside its array can stage, but not
   * commit.
   */
  static async begin(
    operation: string,
    location: Location,
    prefix = prefixInside(location.uri),
  ): Promise<Transaction> {
    let connection: Connection | undefined;
    let transaction: Transaction | undefined;
    try {
      connection = new Connection(operation, location, await ContextLease.takeLater(location));
      await connection.files.createFolder(parentOf(prefix));
      transaction = new Transaction(connection, new Staging(connection.files, prefix));
      await transaction.staging.create();
      return transaction;
    } catch (error) {
      if (!transaction) connection?.close();
      await transaction?.end();
      throw transaction && codeOf(error) === "ENOENT"
        ? lostError(transaction.connection, transaction.staging)
        : storageError(operation, location, error);
    }
  }

  private constructor(connection: Connection, staging: Staging) {
    this.connection = connection;
    this.staging = staging;
  }

  /** Locks the array, and commits what the planner then says. It may be called only once. */
  async commit(planner: CommitPlanner, signal?: AbortSignal): Promise<void> {
    const { connection, staging } = this;
    const lock = new ArrayLock(connection, staging);
    const recovered: string[] = [];
    try {
      for (const writer of await lock.acquire(signal)) {
        if (await evictDeadWriter(lock.array, writer)) recovered.push(writer.folder);
      }
      const listing = await listArray(connection);
      const {
        fragments = [],
        steps = [],
        garbage = [],
        tidying = [],
      } = await planner(listing, () => lock.check());
      if (steps.length === 0) {
        await this.#tidy(lock.array, tidying);
      } else {
        await this.#apply(
          lock,
          { format: 2, schemas: listing.schemaFiles, fragments, steps, garbage },
          signal,
        );
        await this.#tidy(lock.array, tidying).catch(() => undefined);
      }
    } finally {
      await lock.release();
      // What cannot be removed now is left for the next writer.
      for (const folder of recovered) await connection.files.remove(folder).catch(() => undefined);
    }
  }

  /** What a failure of this transaction's work means to the user. */
  async explain(error: unknown): Promise<TilewiseError> {
    const { connection, staging } = this;
    const isExplained = error instanceof TilewiseError && (this.#hasJournal || error.code !== "STORAGE");
    if (!isExplained && !(await staging.isOwned().catch(() => true))) return lostError(connection, staging);
    return storageError(connection.operation, connection.location, error, staging.array);
  }

  /** Leaves no trace but what has been committed. It never fails. */
  end(): Promise<void> {
    this.#ending ??= this.staging.end(this.#hasJournal).then(() => {
      void this.staging.idle.then(() => this.connection.close());
    });
    return this.#ending;
  }

  async #apply(lock: ArrayLock, journal: Journal, signal: AbortSignal | undefined): Promise<void> {
    const { array } = lock;
    const { folder } = this.staging;
    const finishJournal = async (garbage: readonly string[]): Promise<void> => {
      const attempt = (): Promise<void> => closeJournal(array, folder, garbage);
      this.#hasJournal = await attempt()
        .catch(attempt)
        .then(
          () => false,
          () => true,
        );
    };
    const rollBack = async (): Promise<void> => finishJournal(await undoCommit(array, folder, journal));

    this.#hasJournal = true;
    try {
      await prepareCommit(array, folder, journal, () => checkNotAborted(array.operation, signal));
    } catch (error) {
      await rollBack().catch(() => undefined);
      throw error;
    }
    let failure: { readonly error: unknown } | undefined;
    try {
      failure = await finishOrGiveUp(lock, folder, journal);
      if (failure) await rollBack();
    } catch (error) {
      throw inDoubtError(this.connection, failure?.error ?? error);
    }
    if (failure) throw failure.error;
    await finishJournal(journal.garbage);
  }

  async #tidy(array: ArrayFolder, rounds: readonly (readonly Step[])[]): Promise<void> {
    for (const [index, steps] of rounds.entries()) {
      await mapConcurrently(steps, (step) => takeStep(array, this.staging.folder, step));
      // Each round relies on those before it, also after a power cut.
      if (index < rounds.length - 1) await syncParents(array, steps.flatMap(pathsOf));
    }
  }
}

/** Decides a prepared commit and takes its steps. It gives the failure of one that is to be undone after all. */
async function finishOrGiveUp(
  lock: ArrayLock,
  staging: string,
  journal: Journal,
): Promise<{ error: unknown } | undefined> {
  const { array } = lock;
  try {
    await decideCommit(array, staging);
  } catch (error) {
    return { error };
  }
  try {
    await takeSteps(array, staging, journal, false);
  } catch (error) {
    try {
      await takeSteps(array, staging, journal, true);
      // If another writer has undone the commit meanwhile, its steps also seem to have nothing left to do.
      await lock.check();
    } catch (again) {
      // A request that merely failed may still be on its way, so only a refused one can be given up.
      if (isRefusal(error) && isRefusal(again) && (await canUndo(array, staging, journal))) return { error };
      throw error;
    }
  }
  return undefined;
}

/**
 * Makes sure that a writer which was taken for dead cannot commit if it wakes, and recovers its commit.
 * @returns Whether its folder may be removed.
 */
async function evictDeadWriter(
  array: ArrayFolder,
  { folder, hasClaim, hasJournal }: OtherWriter,
): Promise<boolean> {
  const disown = (): Promise<void> => array.files.removeFile(`${folder}/owner`);
  try {
    await disown().catch(disown);
  } catch (error) {
    // The folder is another user's, which holds nobody up unless its commit is unfinished.
    if (isRefusal(error) && !hasJournal) return false;
    throw error;
  }
  return !hasClaim || recoverCommit(array, folder);
}

const mostAttempts = 10;

/** Does work that has no tasks in a transaction of its own, and starts afresh if the array changes under it. */
export async function transact<T>(
  operation: string,
  location: Location,
  work: (transaction: Transaction) => Promise<T>,
): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    let transaction: Transaction | undefined;
    try {
      transaction = await Transaction.begin(operation, location);
      return await work(transaction);
    } catch (error) {
      const explained = transaction ? await transaction.explain(error) : error;
      if (codeOf(explained) !== "VERSION_CHANGED" || attempt === mostAttempts) throw explained;
    } finally {
      await transaction?.end();
    }
  }
}
