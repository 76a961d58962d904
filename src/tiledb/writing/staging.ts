// A hidden folder in which a write is put together, and the clearing of those that dead writers leave.
import { createHash, randomBytes } from "node:crypto";

import type { Files } from "../files.js";
import { isLocalPath, lastPart, parentOf } from "../uris.js";
import { settle } from "./journal.js";
import { inherit, own, type Release, stagingPrefix } from "./ownership.js";

/** Where the folders for an array go: inside it, or, if the array itself is to be swapped, beside it. */
function prefixFor(uri: string, isBeside: boolean): string {
  if (!isBeside) return `${uri}/${stagingPrefix}`;
  return `${parentOf(uri)}/${stagingPrefix}${createHash("sha256").update(lastPart(uri)).digest("hex").slice(0, 16)}-`;
}

/** Leaves the array whole, as it was before the write or after it, and removes the folder. */
async function clear(files: Files, folder: string, uri: string): Promise<boolean> {
  const hasLanded = await settle(files, folder, uri);
  if (hasLanded === undefined) return false;
  if ((await files.exists(`${folder}/replaced`)) && !(await files.exists(uri)))
    await files.move(`${folder}/replaced`, uri, "folder");
  // The owner's record goes last, so that whatever a crash leaves here is still known to be a dead writer's.
  for (const name of await files.list(folder)) if (name !== "owner") await files.remove(`${folder}/${name}`);
  await files.remove(folder);
  return hasLanded;
}

/** Clears what dead writers have left of their writes to an array, and says how many there were. */
export async function clearDeadWriters(files: Files, uri: string): Promise<number> {
  let count = 0;
  for (const prefix of isLocalPath(uri)
    ? [prefixFor(uri, true), prefixFor(uri, false)]
    : [prefixFor(uri, false)]) {
    const names = await Promise.resolve(files.list(parentOf(prefix) || "/")).catch(() => []);
    for (const name of names.filter(
      (item) =>
        item.startsWith(lastPart(prefix)) && /^[\da-f]{12}-\d+$/.test(item.slice(lastPart(prefix).length)),
    )) {
      const folder = `${parentOf(prefix)}/${name}`;
      const release = await inherit(files, folder);
      if (!release) continue;
      await clear(files, folder, uri).finally(release);
      count++;
    }
  }
  return count;
}

export class Staging {
  readonly folder: string;
  readonly #files: Files;
  readonly #uri: string;
  readonly #release: Release;
  #ending: Promise<boolean> | undefined;

  static async begin(files: Files, uri: string, isBeside: boolean): Promise<Staging> {
    for (;;) {
      const folder = `${prefixFor(uri, isBeside)}${randomBytes(6).toString("hex")}-${Date.now()}`;
      const release = await own(files, folder);
      if (release) return new Staging(files, uri, folder, release);
    }
  }

  private constructor(files: Files, uri: string, folder: string, release: Release) {
    this.folder = folder;
    this.#files = files;
    this.#uri = uri;
    this.#release = release;
  }

  /** The array that tasks write to. It lies one level down, where no listing of arrays finds it. */
  get array(): string {
    return `${this.folder}/array`;
  }

  /** Removes the folder. True if that finished a commit which had been cut short. */
  end(): Promise<boolean> {
    const [before, after] = isLocalPath(this.folder)
      ? [undefined, this.#release]
      : [this.#release, undefined];
    // A lock must be held to the end, while a record must stop being rewritten before it is removed.
    return (this.#ending ??= Promise.resolve(before?.())
      .then(() => clear(this.#files, this.folder, this.#uri))
      .finally(after));
  }
}
