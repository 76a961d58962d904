// What a machine knows for certain of its own processes: who holds a folder's lock, and who is still running.
import { createHash } from "node:crypto";
import { closeSync, fstatSync, openSync, readFileSync, readlinkSync, statfsSync, statSync } from "node:fs";
import { hostname } from "node:os";

import { addon } from "../../core/addon.js";
import { codeOf } from "../../core/errors.js";
import { isLocalPath } from "../uris.js";

export type Unlock = () => void;

const digest = (text: string): string => createHash("sha256").update(text).digest("hex");

/** What a file in /proc says. It is undefined where there is no such file, as on any system but Linux. */
function fromProc(read: () => string): string | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

const bootId = (): string => fromProc(() => readFileSync("/proc/sys/kernel/random/boot_id", "utf8")) ?? "";

/**
 * Takes a folder's advisory lock, which the system drops when the process ends, however it ends.
 * It is "unsupported" in an object store and on some file systems, and "busy" also if the folder was swapped meanwhile.
 */
export function lockFolder(path: string): Unlock | "busy" | "unsupported" {
  if (!isLocalPath(path)) return "unsupported";
  const descriptor = openSync(path, "r");
  let outcome = addon().lockFile(descriptor);
  if (outcome === "locked" && fstatSync(descriptor).ino !== statSync(path, { throwIfNoEntry: false })?.ino)
    outcome = "busy";
  if (outcome === "locked") return () => closeSync(descriptor);
  closeSync(descriptor);
  return outcome;
}

/** Linux's numbers for file systems that only one machine can have mounted. */
const diskFileSystems = new Set(
  Object.values({
    ext: 0xef53,
    xfs: 0x58465342,
    btrfs: 0x9123683e,
    zfs: 0x2fc12fc1,
    f2fs: 0xf2f52010,
    tmpfs: 0x01021994,
    overlay: 0x794c7630,
  }),
);

export function isOnDisk(folder: string): boolean {
  return isLocalPath(folder) && process.platform === "linux" && diskFileSystems.has(statfsSync(folder).type);
}

/**
 * A digest that is equal for processes whose locks within a folder are known to reach each other. On a disk that is all
 * of them, even after a restart. On a network or FUSE file system a lock succeeds, but reaches only users of the same
 * mount.
 */
export function lockScope(folder: string): string {
  if (!isLocalPath(folder)) return digest("none");
  return digest(isOnDisk(folder) ? "disk" : `${hostname()} ${bootId()} ${statSync(folder).dev}`);
}

/** A digest that is equal for processes that can see each other's ids. */
export function processScope(): string {
  return digest(hostname() + bootId() + (fromProc(() => readlinkSync("/proc/self/ns/pid")) ?? ""));
}

/** The state of a process, and when it started, in ticks since the machine did. */
function statusOf(id: number): { state: string; start: number } | undefined {
  // A container may show the processes of its host, under other ids.
  if (fromProc(() => readlinkSync("/proc/self")) !== String(process.pid)) return undefined;
  const text = fromProc(() => readFileSync(`/proc/${id}/stat`, "utf8"));
  const fields = text?.slice(text.lastIndexOf(")") + 2).split(" ");
  return fields && { state: fields[0] ?? "", start: Number(fields[19]) };
}

/** When this process started, which tells it from a later one with the same id. It is 0 where that is not known. */
export const startOfProcess = (): number => statusOf(process.pid)?.start ?? 0;

export function hasEnded(id: number, start = 0): boolean {
  try {
    process.kill(id, 0);
  } catch (error) {
    if (codeOf(error) === "ESRCH") return true;
  }
  const status = statusOf(id);
  return status !== undefined && (status.state === "Z" || (start !== 0 && status.start !== start));
}
