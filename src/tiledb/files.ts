// The files of arrays, on a local disk or in an object store.
import { readdirSync } from "node:fs";
import { lstat, mkdir, open, readdir, readFile, rename, rm } from "node:fs/promises";

import type { Context } from "../core/addon-types.js";
import { codeOf } from "../core/errors.js";
import { tiledb } from "./library.js";
import { isLocalPath, lastPart, parentOf } from "./uris.js";

export interface Files {
  /** The names in a folder, or none if there is no such folder. */
  list(folder: string): string[] | Promise<string[]>;
  exists(path: string): Promise<boolean>;
  read(path: string): Promise<Uint8Array>;
  /** The file is on disk when this resolves. */
  write(path: string, content: Uint8Array): Promise<void>;
  createFolder(path: string): Promise<void>;
  /** Atomic for a file anywhere, and for a folder on a local disk. */
  move(from: string, to: string, kind: "file" | "folder"): Promise<void>;
  /** A file or a folder, if it is there. */
  remove(path: string): Promise<void>;
  /** Makes the names in a folder survive a power cut. */
  syncFolder(path: string): Promise<void>;
}

function unlessAbsent<T>(error: unknown, otherwise: T): T {
  if (codeOf(error) === "ENOENT" || codeOf(error) === "ENOTDIR") return otherwise;
  throw error;
}

const localFiles: Files = {
  list: (folder) => readdir(folder).catch((error: unknown) => unlessAbsent(error, [])),
  exists: (path) => lstat(path).then(Boolean, (error: unknown) => unlessAbsent(error, false)),
  read: (path) => readFile(path),
  async write(path, content) {
    const file = await open(path, "w");
    await file
      .writeFile(content)
      .then(() => file.sync())
      .finally(() => file.close());
  },
  async createFolder(path) {
    await mkdir(path || "/", { recursive: true });
  },
  async move(from, to) {
    await mkdir(parentOf(to), { recursive: true });
    await rename(from, to);
  },
  // A worker of a dead writer may go on adding files for a moment.
  remove: (path) => rm(path, { recursive: true, force: true, maxRetries: 5 }),
  async syncFolder(path) {
    const folder = await open(path || "/");
    // Some file systems cannot sync a folder, and need not.
    await folder
      .sync()
      .catch((error: unknown) =>
        ["EINVAL", "ENOTSUP"].includes(String(codeOf(error))) ? undefined : Promise.reject(error as Error),
      )
      .finally(() => folder.close());
  },
};

/** For a task, whose thread has nothing else to do meanwhile. */
const blockingLocalFiles: Files = {
  ...localFiles,
  list(folder) {
    try {
      return readdirSync(folder);
    } catch (error) {
      return unlessAbsent(error, []);
    }
  },
};

function remoteFiles(context: Context): Files {
  const { later } = tiledb();
  return {
    list: async (folder) => (await later.listFolder(context, folder)).map(lastPart),
    exists: async (path) => (await later.isFile(context, path)) || later.isFolder(context, path),
    read: (path) => later.readFile(context, path),
    // libtiledb does not create an object that has no content.
    write: (path, content) =>
      later.writeFile(context, path, content.length > 0 ? content : Uint8Array.of(10)),
    createFolder: () => Promise.resolve(),
    move: (from, to, kind) => (kind === "file" ? later.moveFile : later.moveFolder)(context, from, to),
    remove: async (path) =>
      ((await later.isFile(context, path)) ? later.removeFile : later.removeFolder)(context, path),
    syncFolder: () => Promise.resolve(),
  };
}

export function filesAt(uri: string, context: Context, mayBlock = false): Files {
  return isLocalPath(uri) ? (mayBlock ? blockingLocalFiles : localFiles) : remoteFiles(context);
}
