// The files of arrays, on a local disk or in an object store.
import { readdirSync } from "node:fs";
import { cp, lstat, mkdir, open, readdir, readFile, rename, rm, symlink, writeFile } from "node:fs/promises";

import type { Context } from "../core/addon-types.js";
import { messageOf } from "../core/errors.js";
import { storageClassOf } from "./config.js";
import type { Location } from "./contexts.js";
import { hasCode, isMissingFile } from "./file-errors.js";
import { tiledb } from "./library.js";
import { isLocalPath, lastPart, parentOf } from "./uris.js";

/** The calls that change files. A change survives a power cut only after `sync`. */
export interface FileChanges {
  /** Makes a new file. On a local disk, readers may see it half written. */
  readonly write: (path: string, content: Uint8Array) => Promise<void>;
  /** Makes an empty file, unless there is one. */
  readonly touch: (path: string) => Promise<void>;
  readonly createFolder: (path: string) => Promise<void>;
  /** Moves a file to a new name, where it appears whole. */
  readonly move: (from: string, to: string) => Promise<void>;
  /** Moves a small file over another. Readers get one of the two, and never neither. */
  readonly overwrite: (from: string, to: string) => Promise<void>;
  /** Moves a folder of files: in one step where folders can be renamed, and else file by file. */
  readonly moveFolder: (from: string, to: string) => Promise<void>;
  /** Makes a folder of files readable under a second name, by a link where there are links and else by a copy. */
  readonly linkFolder: (from: string, to: string) => Promise<void>;
  /** Removes a file, if it is there. */
  readonly removeFile: (path: string) => Promise<void>;
  /** Removes a file or a folder, if it is there. */
  readonly remove: (path: string) => Promise<void>;
}

export interface Files extends FileChanges {
  /** The names in a folder, or none if there is no such folder. */
  list(folder: string): string[] | Promise<string[]>;
  exists(path: string): Promise<boolean>;
  read(path: string): Promise<Uint8Array>;
  /** Makes a file's content, or the names in a folder, survive a power cut. */
  sync(path: string): Promise<void>;
}

/** The folder of one array, for a call that errors name by `operation`. */
export interface ArrayFolder {
  readonly operation: string;
  readonly uri: string;
  readonly files: Files;
}

function unlessAbsent<T>(error: unknown, otherwise: T): T {
  if (hasCode(error, "ENOENT", "ENOTDIR")) return otherwise;
  throw error;
}

async function moveLocally(from: string, to: string): Promise<void> {
  await mkdir(parentOf(to) || "/", { recursive: true });
  await rename(from, to);
}

/** Removes a file or a folder. It tries again, since a dead writer's worker may go on adding files for a moment. */
const removeLocally = (path: string): Promise<void> =>
  rm(path, { recursive: true, force: true, maxRetries: 5 });

async function moveFolderLocally(from: string, to: string): Promise<void> {
  try {
    await moveLocally(from, to);
  } catch (error) {
    // An overlay file system may be able to rename files only.
    if (!hasCode(error, "EXDEV")) throw error;
    await mkdir(to, { recursive: true });
    for (const entry of await readdir(from, { withFileTypes: true }))
      await (entry.isDirectory() ? moveFolderLocally : rename)(
        `${from}/${entry.name}`,
        `${to}/${entry.name}`,
      );
    await removeLocally(from);
  }
}

const localFiles: Files = {
  list: (folder) => readdir(folder).catch((error: unknown) => unlessAbsent(error, [])),
  exists: (path) => lstat(path).then(Boolean, (error: unknown) => unlessAbsent(error, false)),
  read: (path) => readFile(path),
  write: (path, content) => writeFile(path, content),
  touch: (path) => writeFile(path, "", { flag: "a" }),
  async createFolder(path) {
    await mkdir(path || "/", { recursive: true });
  },
  move: moveLocally,
  overwrite: moveLocally,
  moveFolder: moveFolderLocally,
  async linkFolder(from, to) {
    try {
      await symlink(from, to);
    } catch (error) {
      if (!hasCode(error, "EPERM", "ENOTSUP", "ENOSYS")) throw error;
      await cp(from, to, { recursive: true });
    }
  },
  removeFile: removeLocally,
  remove: removeLocally,
  async sync(path) {
    const file = await open(path || "/");
    try {
      await file.sync();
    } catch (error) {
      // Some file systems cannot sync a folder, and need not.
      if (!hasCode(error, "EINVAL", "ENOTSUP")) throw error;
    } finally {
      await file.close();
    }
  },
};

/** Local files whose listings block the thread, which is quicker. A task has nothing else to do meanwhile. */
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

/** Whether an error is the one by which S3 refuses to copy an object of over 5 GB within the store. */
const isTooLargeToCopy = (error: unknown): boolean => /InvalidRequest|EntityTooLarge/.test(messageOf(error));

function remoteFiles(context: Context, hasStorageClass: boolean): Files {
  const { later } = tiledb();
  const list = async (folder: string): Promise<string[]> =>
    (await later.listFolder(context, folder)).map(lastPart);

  // libtiledb buffers up to 80 MiB for each upload, so they take turns.
  let lastUpload: Promise<unknown> = Promise.resolve();
  function reupload(from: string, to: string): Promise<void> {
    const upload = lastUpload.then(() => later.reuploadFile(context, from, to));
    lastUpload = upload.catch(() => undefined);
    return upload;
  }

  async function copy(from: string, to: string): Promise<void> {
    try {
      await later.copyFile(context, from, to);
    } catch (error) {
      if (!isTooLargeToCopy(error)) throw error;
      await reupload(from, to);
    }
  }

  async function move(from: string, to: string): Promise<void> {
    // libtiledb's copy within the store gives the new object the standard class.
    await (hasStorageClass ? reupload : copy)(from, to);
    await later.removeFile(context, from);
  }

  const forEachFile = (transfer: typeof move) => async (from: string, to: string) => {
    const names = await list(from);
    if (names.length === 0) throw Object.assign(new Error(`no such file: ${from}`), { code: "STORAGE" });
    for (const name of names) await transfer(`${from}/${name}`, `${to}/${name}`);
  };

  return {
    list,
    exists: async (path) => (await later.isFile(context, path)) || later.isFolder(context, path),
    read: (path) => later.readFile(context, path),
    write: (path, content) => later.writeFile(context, path, content),
    touch: (path) => later.touchFile(context, path),
    createFolder: () => Promise.resolve(),
    move,
    // Only a copy will do, since libtiledb deletes an object before it writes one of that name.
    overwrite: (from, to) => later.moveFile(context, from, to),
    moveFolder: forEachFile(move),
    linkFolder: forEachFile(copy),
    async removeFile(path) {
      try {
        await later.removeFile(context, path);
      } catch (error) {
        // Unlike S3, Azure and GCS refuse to delete what is not there.
        if (!isMissingFile(error)) throw error;
      }
    },
    remove: async (path) =>
      ((await later.isFile(context, path)) ? later.removeFile : later.removeFolder)(context, path),
    sync: () => Promise.resolve(),
  };
}

export function filesAt({ uri, parameters }: Location, context: Context, mayBlock = false): Files {
  if (isLocalPath(uri)) return mayBlock ? blockingLocalFiles : localFiles;
  return remoteFiles(context, storageClassOf(parameters) !== undefined);
}

/** The folder of an array on a local disk, which needs no context of libtiledb. */
export function localFolder(operation: string, uri: string, mayBlock = false): ArrayFolder {
  return { operation, uri, files: mayBlock ? blockingLocalFiles : localFiles };
}
