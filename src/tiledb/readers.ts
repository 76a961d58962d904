// The readers of this thread's tasks. Opening an array in an object store takes seven round trips, and another for
// each fragment read, so those stay open a while for the next computation.
import type { SharedResources } from "../core/storage.js";
import { contextParameters, type Location } from "./contexts.js";
import { Reader } from "./reader.js";
import { isLocalPath } from "./uris.js";

const lingerMilliseconds = 10_000;
const mostLingering = 2;

/** The readers that are waiting for another run, with the longest unused first. */
const lingering = new Map<string, { reader: Reader; timer: NodeJS.Timeout }>();

/** Readers with the same key can stand in for each other. */
const readerKey = (location: Location): string => JSON.stringify(contextParameters(location));

function takeLingering(key: string): Reader | undefined {
  const { reader, timer } = lingering.get(key) ?? {};
  clearTimeout(timer);
  lingering.delete(key);
  return reader;
}

function letLinger(key: string, reader: Reader): void {
  takeLingering(key)?.close();
  for (const oldest of lingering.keys()) if (lingering.size >= mostLingering) takeLingering(oldest)?.close();
  reader.recheckVersions();
  lingering.set(key, {
    reader,
    timer: setTimeout(() => takeLingering(key)?.close(), lingerMilliseconds).unref(),
  });
}

/** The sole use of a reader, until `close`. */
function borrowReader(location: Location): { reader: Reader; close(): void } {
  const key = readerKey(location);
  const reader = takeLingering(key) ?? new Reader(location, true);
  return {
    reader,
    close() {
      if (isLocalPath(location.uri)) reader.close();
      else letLinger(key, reader);
    },
  };
}

/** The reader that this thread's tasks have for the length of a run. */
export function sharedReader(run: SharedResources, location: Location): Reader {
  return run.shared(`reader ${readerKey(location)}`, () => borrowReader(location)).reader;
}
