// Creates an array out of sight, so that it appears whole or not at all.
import { randomBytes } from "node:crypto";
import { mkdir, open, readdir, rename, rm } from "node:fs/promises";
import { join } from "node:path";

import type { RawSchema } from "../core/addon-types.js";
import { codeOf, TilewiseError } from "../core/errors.js";
import { largest } from "../core/lists.js";
import { tiledb } from "./library.js";
import { connect, type Location, storageError } from "./location.js";
import { isLocalPath, parentOf } from "./uris.js";

export interface WriteResult {
  readonly uri: string;
  readonly timestamp: number;
  readonly fragments: number;
}

const operation = "toTileDB";

function existsError(uri: string): TilewiseError {
  return new TilewiseError("ALREADY_EXISTS", operation, `${uri} already exists`, {
    received: uri,
    remedy: "Choose another URI.",
  });
}

async function isFree(path: string): Promise<boolean> {
  try {
    return (await readdir(path)).length === 0;
  } catch (error) {
    return codeOf(error) === "ENOENT";
  }
}

export class StagedArray {
  readonly staging: Location;
  readonly #target: Location;

  private constructor(target: Location) {
    this.#target = target;
    this.staging = { ...target, uri: `${parentOf(target.uri)}/.tilewise-${randomBytes(8).toString("hex")}` };
  }

  static async create(target: Location, schema: RawSchema): Promise<StagedArray> {
    if (!isLocalPath(target.uri))
      throw new TilewiseError("UNSUPPORTED", operation, "only local arrays can be written");
    if (!(await isFree(target.uri))) throw existsError(target.uri);
    const staged = new StagedArray(target);
    await connect(operation, target, async ({ context }) => {
      await mkdir(parentOf(target.uri) || "/", { recursive: true });
      await tiledb().later.createArray(context, staged.staging.uri, schema);
    });
    return staged;
  }

  /** Publishes the array with just these fragments: a task that ran twice has left others. */
  async publish(fragments: readonly string[]): Promise<WriteResult> {
    const { uri } = this.#target;
    try {
      const accepted = new Set(fragments);
      for (const name of await readdir(join(this.staging.uri, "__fragments"))) {
        if (accepted.has(name)) continue;
        await rm(join(this.staging.uri, "__commits", `${name}.wrt`), { force: true });
        await rm(join(this.staging.uri, "__fragments", name), { recursive: true });
      }
      // Renaming a folder fails if the target is anything but an empty folder, so one writer wins.
      await rename(this.staging.uri, uri).catch((error: unknown) => {
        throw ["ENOTEMPTY", "EEXIST", "ENOTDIR"].includes(String(codeOf(error))) ? existsError(uri) : error;
      });
      const parent = await open(parentOf(uri) || "/");
      await parent.sync().finally(() => parent.close());
    } catch (error) {
      throw storageError(operation, this.#target, error);
    }
    return {
      uri,
      timestamp: largest(fragments.map((name) => Number(name.split("_")[3]))),
      fragments: fragments.length,
    };
  }

  async abandon(): Promise<void> {
    await rm(this.staging.uri, { recursive: true, force: true });
  }
}
