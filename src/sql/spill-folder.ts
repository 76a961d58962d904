import { randomUUID } from "node:crypto";
import { mkdir, rm, rmdir, writeFile } from "node:fs/promises";
import { resolve } from "node:path";

/**
 * Where one run of DuckDB spills. DuckDB's process creates the folder, once it is sure to remove it should the script
 * be killed. Otherwise the run stops that process, and removes the folder itself.
 */
export class SpillFolder {
  readonly path: string;
  #isForbidden = false;

  /** Chooses a new folder's path inside `spillDirectory`. */
  static async choose(spillDirectory: string): Promise<SpillFolder> {
    await mkdir(spillDirectory, { recursive: true });
    return new SpillFolder(resolve(spillDirectory, `tilewise-sql-${randomUUID()}`));
  }

  private constructor(path: string) {
    this.path = path;
  }

  /**
   * Makes any later spill fail, by putting a file in the folder's place. It gives false if DuckDB has already spilled.
   */
  async forbidSpilling(): Promise<boolean> {
    this.#isForbidden ||= await rmdir(this.path)
      .then(() => writeFile(this.path, "", { flag: "wx" }))
      .then(
        () => true,
        () => false,
      );
    return this.#isForbidden;
  }

  /** Whether an error message of DuckDB's comes from trying to spill after `forbidSpilling`. */
  isRefusedSpill(message: string): boolean {
    return this.#isForbidden && message.includes(this.path);
  }

  remove(): Promise<void> {
    return rm(this.path, { recursive: true, force: true });
  }
}
