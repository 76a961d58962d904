import { randomBytes } from "node:crypto";
import { close, existsSync, mkdirSync, openSync, rmSync } from "node:fs";
import { join } from "node:path";

/** The open files that still have a name, and so must be removed at exit. */
const namedPaths = new Set<string>();

function removeNamedFiles(): void {
  for (const path of namedPaths) rmSync(path, { force: true });
}

/**
 * A temporary file that only this user can open. Where /proc lets workers reach it through our descriptor,
 * it has no name, so the system removes it however this process ends.
 */
export class PrivateFile {
  readonly descriptor: number;
  readonly path: string;

  constructor(directory: string) {
    if (!existsSync(directory)) mkdirSync(directory, { recursive: true, mode: 0o700 });
    const name = join(directory, `tilewise-${randomBytes(12).toString("hex")}`);
    this.descriptor = openSync(name, "wx+", 0o600);
    const throughProcess = `/proc/${process.pid}/fd/${this.descriptor}`;
    this.path = existsSync(throughProcess) ? throughProcess : name;
    if (this.path === name) {
      if (namedPaths.size === 0) process.on("exit", removeNamedFiles);
      namedPaths.add(name);
    } else {
      rmSync(name);
    }
  }

  close(): void {
    if (namedPaths.delete(this.path)) rmSync(this.path, { force: true });
    if (namedPaths.size === 0) process.off("exit", removeNamedFiles);
    // Freeing a large file takes a while, so it is closed in the background.
    close(this.descriptor, () => undefined);
  }
}
