// Tells a live writer's staging folder from a dead one's, and lets one writer at a time commit.
//
// On a local disk both are advisory locks, which the system drops when their process ends, however it ends.
// An object store has no locks, so there a writer keeps a record fresh, and claims its turn by a marker.
import { createHash } from "node:crypto";
import { closeSync, fstatSync, openSync, readFileSync, readlinkSync, statSync } from "node:fs";
import { hostname } from "node:os";
import { setTimeout as delay } from "node:timers/promises";

import { addon } from "../../core/addon.js";
import { codeOf, TilewiseError } from "../../core/errors.js";
import type { Files } from "../files.js";
import { isLocalPath, lastPart, parentOf } from "../uris.js";

export type Release = () => void | Promise<void>;

export const stagingPrefix = ".tilewise-";

const heartbeatMilliseconds = 15_000;
const silenceMilliseconds = 15 * 60_000;
const patienceMilliseconds = 20 * 60_000;

/** "unsupported" on a file system without locks, and "busy" also if the folder went while we reached for it. */
function lockFolder(path: string): Release | "busy" | "unsupported" {
  const descriptor = openSync(path, "r");
  let outcome = addon().lockFile(descriptor);
  if (outcome === "locked" && fstatSync(descriptor).ino !== statSync(path, { throwIfNoEntry: false })?.ino)
    outcome = "busy";
  if (outcome === "locked") return () => closeSync(descriptor);
  closeSync(descriptor);
  return outcome;
}

/** Equal for processes that can see each other's numbers. */
function machineDigest(): string {
  let details = "";
  try {
    details = readFileSync("/proc/sys/kernel/random/boot_id", "utf8") + readlinkSync("/proc/self/ns/pid");
  } catch {
    // Not Linux.
  }
  return createHash("sha256")
    .update(hostname() + details)
    .digest("hex");
}

async function keepRecord(files: Files, folder: string): Promise<Release> {
  const write = (): Promise<void> =>
    files.write(
      `${folder}/owner`,
      Buffer.from(JSON.stringify({ machine: machineDigest(), process: process.pid, time: Date.now() })),
    );
  let latest = write();
  await latest;
  const timer = setInterval(() => {
    latest = write().catch(() => undefined);
  }, heartbeatMilliseconds).unref();
  return () => (clearInterval(timer), latest);
}

function isRunning(id: number): boolean {
  try {
    return process.kill(id, 0);
  } catch (error) {
    return codeOf(error) !== "ESRCH";
  }
}

/** A folder's name ends with the time it was made, which stands in for a record that cannot be read. */
async function hasFallenSilent(files: Files, folder: string): Promise<boolean> {
  let owner = { machine: "", process: 0, time: Number(/\d+$/.exec(folder)?.[0]) };
  try {
    owner = JSON.parse(Buffer.from(await files.read(`${folder}/owner`)).toString()) as typeof owner;
  } catch {
    // Not written yet, or removed already.
  }
  return owner.machine === machineDigest()
    ? !isRunning(owner.process)
    : Date.now() - owner.time > silenceMilliseconds;
}

/** Creates a staging folder and marks it as in use. Undefined if a vacuum took it first, while it was empty. */
export async function own(files: Files, folder: string): Promise<Release | undefined> {
  await files.createFolder(folder);
  try {
    const lock = isLocalPath(folder) ? lockFolder(folder) : "unsupported";
    return lock === "unsupported" ? await keepRecord(files, folder) : lock === "busy" ? undefined : lock;
  } catch (error) {
    if (codeOf(error) === "ENOENT") return undefined;
    throw error;
  }
}

/** Takes charge of a staging folder, if its writer is dead. */
export async function inherit(files: Files, folder: string): Promise<Release | undefined> {
  let lock: ReturnType<typeof lockFolder> = "unsupported";
  try {
    if (isLocalPath(folder)) lock = lockFolder(folder);
  } catch {
    return undefined; // Its writer has just finished, or is another user.
  }
  if (lock !== "unsupported") return lock === "busy" ? undefined : lock;
  return (await hasFallenSilent(files, folder)) ? () => undefined : undefined;
}

/** Whoever sees no other claim after making its own has the turn. Two at once may both see one, and try again. */
async function claimTurn(files: Files, staging: string): Promise<Release | "busy"> {
  const withdraw = (): Promise<void> => files.remove(`${staging}/claim`);
  await files.write(`${staging}/claim`, new Uint8Array());
  for (const name of await files.list(parentOf(staging))) {
    const other = `${parentOf(staging)}/${name}`;
    if (!name.startsWith(stagingPrefix) || name === lastPart(staging)) continue;
    if ((await files.exists(`${other}/claim`)) && !(await hasFallenSilent(files, other)))
      return withdraw().then(() => "busy");
  }
  return withdraw;
}

/** Does some work while no other writer of ours commits to the array. */
export async function inTurn<T>(
  operation: string,
  files: Files,
  uri: string,
  staging: string,
  work: () => Promise<T>,
): Promise<T> {
  const started = Date.now();
  for (
    let pause = 1;
    Date.now() - started < patienceMilliseconds;
    pause = Math.min(2 * pause, isLocalPath(uri) ? 20 : 2000)
  ) {
    const lock = isLocalPath(uri) ? lockFolder(uri) : "unsupported";
    const turn = lock === "unsupported" ? await claimTurn(files, staging) : lock;
    if (turn === "busy") {
      await delay(pause * (0.5 + Math.random()));
      continue;
    }
    try {
      return await work();
    } finally {
      await Promise.resolve(turn()).catch(() => undefined);
    }
  }
  throw new TilewiseError(
    "STORAGE",
    operation,
    `another writer has been committing to ${uri} for 20 minutes`,
    { received: uri },
  );
}
