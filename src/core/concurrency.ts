// Several asynchronous calls at once, none of which outlives the function that started it.

/** The calls that run at once, which is the number of threads in libuv's pool. */
const callsAtOnce = 4;

/** Maps over a list, a few items at a time. After a failure no more start, and it waits for those that have. */
export async function mapConcurrently<Item, Result>(
  items: readonly Item[],
  work: (item: Item) => Promise<Result>,
): Promise<Result[]> {
  const results: Result[] = [];
  const failures: unknown[] = [];
  const queue = items.entries();
  async function drain(): Promise<void> {
    for (const [index, item] of queue) {
      if (failures.length > 0) return;
      try {
        results[index] = await work(item);
      } catch (error) {
        failures.push(error);
      }
    }
  }
  await Promise.all(Array.from({ length: Math.min(callsAtOnce, items.length) }, drain));
  if (failures.length > 0) throw failures[0];
  return results;
}

/** `Promise.all`, but it waits for every call even if one fails. */
export async function allEnded<const Calls extends readonly unknown[]>(
  calls: Calls,
): Promise<{ -readonly [Index in keyof Calls]: Awaited<Calls[Index]> }> {
  await Promise.allSettled(calls);
  return Promise.all(calls);
}
