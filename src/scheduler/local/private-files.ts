import { randomBytes } from "node:crypto";
import { close, existsSync, mkdirSync, openSync, rmSync } from "node:fs";
import { join } from "node:path";

const named = new Set<string>();

function removeNamed(): void {
  for (const path of named) rmSync(path, { force: true });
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
      if (named.size === 0) process.on("exit", removeNamed);
      named.add(name);
    } else {
      rmSync(name);
    }
  }

  close(): void {
    if (named.delete(this.path)) rmSync(this.path, { force: true });
    if (named.size === 0) process.off("exit", removeNamed);
    // Freeing a large file takes a while.
    close(this.descriptor, () => undefined);
  }
}
