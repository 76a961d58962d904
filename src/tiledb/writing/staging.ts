// A staging folder: the hidden folder in which one transaction puts its work together, and shows that it is alive.
//
// Its name says who made it, and when. docs/storage.md lists the files in it. The writer holds a lease on the folder,
// which it renews with a new empty file, since libtiledb deletes an object before it writes one of the same name.
import { createHash, randomBytes } from "node:crypto";
import { setTimeout as delay } from "node:timers/promises";

import type { Files } from "../files.js";
import { lastPart, parentOf } from "../uris.js";
import { lockFolder, lockScope, processScope, startOfProcess, type Unlock } from "./locks.js";

export const stagingPrefix = ".tilewise-";

/** A writer that has been silent for this long counts as dead. */
export const leaseMilliseconds = 15 * 60_000;
const heartbeatMilliseconds = 15_000;
/** A writer that has been silent for this long makes sure that nobody has taken its place. */
const lapseMilliseconds = 60_000;

/** The digits of each scope that a folder's name keeps. */
export const scopeDigits = 12;

/** How the names start of the staging folders inside an array, where every transaction that locks it has one. */
export const prefixInside = (uri: string): string => `${uri}/${stagingPrefix}`;

/** How the names start of the folders beside a local array, which hold whole arrays that are to take its place. */
export function prefixBeside(uri: string): string {
  const digest = createHash("sha256").update(lastPart(uri)).digest("hex");
  return `${parentOf(uri)}/${stagingPrefix}${digest.slice(0, 16)}-`;
}

export class Staging {
  readonly folder: string;
  /** How often the lease has gone unrenewed for long enough that it may have run out. */
  lapses = 0;
  /** Resolves once this object has stopped using its files, which can be long after `end`. */
  idle: Promise<void> = Promise.resolve();

  readonly #files: Files;
  readonly #timer: NodeJS.Timeout;
  /** The times of the heartbeats that are on file. */
  readonly #beats: number[] = [];
  #renewed: number;
  #beating: Promise<void> | undefined;
  #unlock: Unlock | undefined;

  /**
   * Names a new folder. Nothing is on file until `create`. The prefix is `prefixInside` or `prefixBeside`, and its
   * folder must exist.
   */
  constructor(files: Files, prefix: string) {
    const scopes = [lockScope(parentOf(prefix) || "/"), processScope()];
    this.#renewed = Date.now();
    const parts = [
      ...scopes.map((scope) => scope.slice(0, scopeDigits)),
      process.pid,
      startOfProcess(),
      randomBytes(6).toString("hex"),
      this.#renewed,
    ];
    this.folder = prefix + parts.join("-");
    this.#files = files;
    this.#timer = setInterval(() => void this.#beat().catch(() => undefined), heartbeatMilliseconds).unref();
  }

  /** The array that tasks write to. It lies one level down, where no listing of arrays finds it. */
  get array(): string {
    return `${this.folder}/array`;
  }

  async create(): Promise<void> {
    await this.#files.createFolder(this.folder);
    // Others try the lock only once the owner's file is there. Its content is for writers of version 0.1.0.
    const lock = lockFolder(this.folder);
    if (typeof lock === "function") this.#unlock = lock;
    const owner = { machine: processScope(), process: process.pid, time: Date.now() };
    await this.#files.write(`${this.folder}/owner`, Buffer.from(JSON.stringify(owner)));
  }

  /**
   * Whether the folder is still this writer's. It is not once it has gone with a replaced array, or another writer has
   * taken this one for dead.
   */
  async isOwned(): Promise<boolean> {
    return (await this.#files.list(this.folder)).includes("owner");
  }

  /** Makes sure that the lease has nearly all its time left. */
  async renew(): Promise<void> {
    while (Date.now() - this.#renewed > lapseMilliseconds) await this.#beat();
  }

  /**
   * Removes the folder, or leaves it to the next writer if it has a journal to recover. While the store cannot be
   * reached, this goes on trying in the background, since others may be waiting.
   */
  async end(hasJournal: boolean): Promise<void> {
    clearInterval(this.#timer);
    await this.#beating?.catch(() => undefined);
    const leave = (): Promise<void> =>
      hasJournal ? this.#files.removeFile(`${this.folder}/owner`) : this.#files.remove(this.folder);
    try {
      await leave().catch(leave);
    } catch {
      this.idle = keepTrying(leave);
    } finally {
      this.#unlock?.();
    }
  }

  #beat(): Promise<void> {
    this.#beating ??= this.#writeBeat().finally(() => {
      this.#beating = undefined;
    });
    return this.#beating;
  }

  async #writeBeat(): Promise<void> {
    const time = Date.now();
    await this.#files.touch(`${this.folder}/beat-${time}`);
    if (Date.now() - this.#renewed > lapseMilliseconds) this.lapses++;
    this.#renewed = time;
    // Two stay, so that a listing made during the change has at least one.
    this.#beats.push(time);
    const oldest = this.#beats.length > 2 ? this.#beats.shift() : undefined;
    if (oldest !== undefined)
      await this.#files.removeFile(`${this.folder}/beat-${oldest}`).catch(() => undefined);
  }
}

/** Tries until the lease has run out, after which nobody waits. It never keeps the process alive. */
async function keepTrying(work: () => Promise<void>): Promise<void> {
  const deadline = Date.now() + leaseMilliseconds;
  for (let pause = 250; Date.now() < deadline; pause = Math.min(2 * pause, heartbeatMilliseconds)) {
    await delay(pause, undefined, { ref: false });
    try {
      await work();
      return;
    } catch {
      // The store is still out of reach.
    }
  }
}
