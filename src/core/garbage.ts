// V8 lets a hundred megabytes of dead typed arrays pile up before it collects them, which no memory limit
// survives. So whatever makes such garbage reports it here, and we collect early.
import { getHeapStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";

import { MiB } from "./sizes.js";

type Collect = (options?: { type: "minor" }) => void;

/**
 * A worker may let this part of its memory be garbage, within these bounds. More would only push data out of the cache.
 */
const allowanceShare = 1 / 32;
const leastAllowance = 4 * MiB;
const mostAllowance = 12 * MiB;
/** Forgotten persisted arrays are looked for each time that so many more bytes have been persisted. */
const persistedBetweenCollections = 128 * MiB;

/** The garbage that a worker with this much memory may let stand. */
export const garbageAllowance = (bytes: number): number =>
  Math.min(Math.max(bytes * allowanceShare, leastAllowance), mostAllowance);

let collect: Collect | undefined;
/** The garbage that has been reported since the last collection. */
let reported = 0;
/** The bytes of typed arrays that were still alive after the last full collection. */
let survivors = 0;

const collectorOfNewContext = (): Collect | undefined =>
  runInNewContext("globalThis.gc") as Collect | undefined;

/**
 * How often to try for the collector. V8's flags belong to the whole process, so another thread may clear one between
 * our setting and our using it.
 */
const mostTries = 5;

/**
 * The function that collects garbage. V8 gives `gc` to each context that is made while its flag is set. Unless the user
 * set it, we set it for just one.
 */
function findCollector(): Collect {
  let found = collectorOfNewContext();
  for (let tries = 0; !found && tries < mostTries; tries++) {
    setFlagsFromString("--expose-gc");
    found = collectorOfNewContext();
    setFlagsFromString("--no-expose-gc");
  }
  return found ?? (() => undefined);
}

/**
 * Reports that `bytes` of typed arrays are no longer referred to, and collects once the allowance is used up.
 * @param toleratedBytes Further garbage that may stand if only a full collection would free it. V8 remembers the first
 * closure that each call site meets after one of those, with all that it refers to. So without any tolerance, each
 * full collection can make the next one necessary.
 */
export function noteGarbage(bytes: number, allowance = leastAllowance, toleratedBytes = 0): void {
  reported += bytes;
  if (reported < allowance) return;
  reported = 0;
  collect ??= findCollector();
  // Buffers are freed in the background, and the second collection waits for that.
  collect({ type: "minor" });
  collect({ type: "minor" });
  const remaining = getHeapStatistics().external_memory;
  if (remaining > survivors + allowance + toleratedBytes) {
    collect();
    collect({ type: "minor" });
    survivors = getHeapStatistics().external_memory;
  } else {
    survivors = Math.min(survivors, remaining);
  }
}

let persisted = 0;

/**
 * Reports a new persisted array. V8 cannot see the memory behind one, so it would not hurry to collect one that is
 * forgotten.
 */
export function notePersisted(bytes: number): void {
  persisted += bytes;
  if (persisted < persistedBetweenCollections) return;
  persisted = 0;
  collect ??= findCollector();
  collect();
}
