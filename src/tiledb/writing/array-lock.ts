// The lock that lets one transaction at a time change an array.
//
// A writer puts the file `claim` in its staging folder, and then looks into all the others. Whoever finds no claim of
// a living writer has the lock. Of two that find each other, the later one withdraws until the earlier is done.
// That needs nothing of the store but listings that show what has been written.
//
// A local writer first takes the advisory lock of the array's folder. It spares those whom it reaches the claiming,
// and it is the only lock that version 0.1.0 takes on a local disk.
import { setTimeout as delay } from "node:timers/promises";

import { checkNotAborted, TilewiseError } from "../../core/errors.js";
import type { ArrayFolder, FileChanges, Files } from "../files.js";
import { isLocalPath } from "../uris.js";
import { lockFolder, type Unlock } from "./locks.js";
import { leaseMilliseconds, prefixInside, type Staging } from "./staging.js";
import { findWriters, type OtherWriter } from "./writers.js";

/** How long a writer waits for the lock, which is long enough for a dead holder's lease to run out. */
const longestWaitMilliseconds = leaseMilliseconds + 5 * 60_000;
/** The longest pause between two tries, in milliseconds. */
const longestPause = { local: 50, remote: 2000 };

/** The error of a transaction whose staging folder is no longer its own. */
export function lostError({ operation, uri }: ArrayFolder, staging: Staging): TilewiseError {
  const silence =
    staging.lapses > 0 ? ", or this writer fell silent for so long that others took it for dead" : "";
  const problem = `${uri} was replaced or removed while it was being written to${silence}`;
  return new TilewiseError("VERSION_CHANGED", operation, problem, { received: uri });
}

const rivalsAmong = (writers: readonly OtherWriter[]): OtherWriter[] =>
  writers.filter(({ isAlive, hasClaim }) => isAlive && hasClaim);

export class ArrayLock {
  /** The array, through files that make sure of the lock before every change. */
  readonly array: ArrayFolder;

  readonly #unguarded: ArrayFolder;
  readonly #staging: Staging;
  #unlockFolder: Unlock | undefined;
  #hasClaim = false;
  /** The count of the lease's lapses when the lock was last known to be held. */
  #lapses = -1;

  constructor(array: ArrayFolder, staging: Staging) {
    this.array = {
      operation: array.operation,
      uri: array.uri,
      files: guardChanges(array.files, () => this.check()),
    };
    this.#unguarded = array;
    this.#staging = staging;
  }

  /** Waits for the lock, and gives the writers that were then found dead. Call `release` even if this fails. */
  async acquire(signal: AbortSignal | undefined): Promise<OtherWriter[]> {
    const { operation, uri } = this.#unguarded;
    const deadline = Date.now() + longestWaitMilliseconds;
    const mostPause = isLocalPath(uri) ? longestPause.local : longestPause.remote;
    let wantsClaim = true;
    for (let pause = 1; Date.now() < deadline; pause = Math.min(2 * pause, mostPause)) {
      checkNotAborted(operation, signal);
      if (this.#lockFolder()) {
        await this.#setClaim(wantsClaim);
        const writers = await this.#listOtherWriters();
        const rivals = rivalsAmong(writers);
        if (rivals.length === 0 && this.#hasClaim) return writers.filter(({ isAlive }) => !isAlive);
        wantsClaim = !rivals.some(({ folder }) => priorityOf(folder) < priorityOf(this.#staging.folder));
        if (wantsClaim !== this.#hasClaim) continue;
      }
      await delay(pause * (0.5 + Math.random()), undefined, { signal }).catch(() => undefined);
    }
    const problem = `another writer has been committing to ${uri} for ${longestWaitMilliseconds / 60_000} minutes`;
    throw new TilewiseError("STORAGE", operation, problem, { received: uri });
  }

  /**
   * Throws unless the lock is still held. No store can fence a writer off, so this is only as good as the bound on
   * pauses: the change that it allows must be made before a lease has passed.
   */
  async check(): Promise<void> {
    await this.#staging.renew();
    while (this.#lapses !== this.#staging.lapses) {
      if (rivalsAmong(await this.#listOtherWriters()).length > 0)
        throw lostError(this.#unguarded, this.#staging);
      await this.#staging.renew();
    }
  }

  /** Gives the lock up. A claim that cannot be withdrawn now goes with the staging folder. */
  async release(): Promise<void> {
    await this.#setClaim(false).catch(() => undefined);
    this.#unlockFolder?.();
    this.#unlockFolder = undefined;
  }

  #lockFolder(): boolean {
    if (this.#unlockFolder) return true;
    const lock = lockFolder(this.#unguarded.uri);
    if (typeof lock === "function") this.#unlockFolder = lock;
    return lock !== "busy";
  }

  async #setClaim(isWanted: boolean): Promise<void> {
    if (isWanted === this.#hasClaim) return;
    const claim = `${this.#staging.folder}/claim`;
    this.#hasClaim = isWanted;
    await (isWanted ? this.#unguarded.files.touch(claim) : this.#unguarded.files.removeFile(claim));
  }

  /**
   * Finds the other writers, and throws if this one has been taken for dead.
   * Whoever takes this writer for dead has a claim from before it does so until it has removed the owner's file.
   * So with a fresh lease, either the claim is found here or the file is missed afterwards.
   */
  async #listOtherWriters(): Promise<OtherWriter[]> {
    const { files, uri } = this.#unguarded;
    await this.#staging.renew();
    const { lapses } = this.#staging;
    const writers = await findWriters(files, prefixInside(uri), this.#staging.folder);
    if (!(await this.#staging.isOwned())) throw lostError(this.#unguarded, this.#staging);
    if (rivalsAmong(writers).length === 0) this.#lapses = lapses;
    return writers;
  }
}

/** Text that orders writers by when they began, which their folders' names end with, and then by the rest of those. */
const priorityOf = (folder: string): string => folder.replace(/^.*\/([^/]*)-(\d+)$/s, "$2 $1");

/** The same files, with a check before every change. */
function guardChanges(files: Files, check: () => Promise<void>): Files {
  const checked =
    <Parameters extends unknown[]>(change: (...parameters: Parameters) => Promise<void>) =>
    async (...parameters: Parameters): Promise<void> => {
      await check();
      await change(...parameters);
    };
  const changes: FileChanges = {
    write: checked(files.write),
    touch: checked(files.touch),
    createFolder: checked(files.createFolder),
    move: checked(files.move),
    overwrite: checked(files.overwrite),
    moveFolder: checked(files.moveFolder),
    linkFolder: checked(files.linkFolder),
    removeFile: checked(files.removeFile),
    remove: checked(files.remove),
  };
  return { ...files, ...changes };
}
