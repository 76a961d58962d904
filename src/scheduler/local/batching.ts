// Chooses the tasks that travel together. A message costs as much as a hundred tiny tasks, and a result
// that its consumer follows never has to travel at all.
import { getOrInsert } from "../../core/lists.js";
import { KiB } from "../../core/sizes.js";
import { isLocal } from "../../graph/task.js";
import type { Step } from "./batch.js";
import type { Estimates } from "./estimates.js";
import type { Entry, Slot } from "./frontier.js";

const targetMilliseconds = 8;
const mostSteps = 1024;
const mostFollowers = 8;
const worthFollowing = 64 * KiB;

export interface Batch {
  readonly entries: readonly Entry[];
  readonly steps: readonly Step[];
  /** The slot of each of the batch's values, of which the first `inputCount` come from outside. */
  readonly slots: readonly Slot[];
  readonly inputCount: number;
  readonly peakBytes: number;
}

class Selection {
  readonly entries: Entry[] = [];
  readonly followers = new Set<Entry>();
  /** Consumers whose every missing input this batch makes, with the one that made the last. */
  readonly unlocked: [consumer: Entry, producer: Entry][] = [];
  milliseconds = 0;
  peakBytes = 0;

  readonly #estimates: Estimates;
  readonly #supplied = new Map<Entry, number>();
  /** The size of each result of the batch that has a single use. */
  readonly #transient = new Map<Slot, number>();
  #liveBytes = 0;

  constructor(estimates: Estimates) {
    this.#estimates = estimates;
  }

  peakWith(entry: Entry): number {
    const { scratch, output } = this.#estimates.memory(entry);
    return Math.max(this.peakBytes, this.#liveBytes + scratch + output);
  }

  add(entry: Entry): void {
    const { output } = this.#estimates.memory(entry);
    this.peakBytes = this.peakWith(entry);
    this.milliseconds += this.#estimates.milliseconds(entry.task.operation);
    this.entries.push(entry);
    entry.taken = true;

    this.#liveBytes += output;
    for (const slot of entry.inputs) this.#liveBytes -= this.#transient.get(slot) ?? 0;
    const [only] = entry.outputs;
    if (output > 0 && entry.outputs.length === 1 && only?.uses === 1) this.#transient.set(only, output);
    for (const consumer of entry.consumers) {
      const supplied = (this.#supplied.get(consumer) ?? 0) + 1;
      if (supplied === consumer.waiting) this.unlocked.push([consumer, entry]);
      else this.#supplied.set(consumer, supplied);
    }
  }
}

function numberValues({ entries, followers, peakBytes }: Selection): Batch {
  const numbers = new Map<Slot, number>();
  const number = (slot: Slot): number => getOrInsert(numbers, slot, () => numbers.size);
  for (const entry of entries) for (const slot of entry.inputs) if (slot.stored) number(slot);
  const inputCount = numbers.size;
  const steps = entries.map((entry) => {
    const { operation, argument } = entry.task;
    const inputs = entry.inputs.map(number);
    entry.outputs.forEach(number);
    return {
      operation,
      argument,
      inputs,
      uses: entry.outputs.map((slot) => slot.uses),
      follows: followers.has(entry),
    };
  });
  return { entries, steps, slots: [...numbers.keys()], inputCount, peakBytes };
}

/** Takes the task on top of `ready`, and whatever should go with it within `freeBytes`. */
export function takeBatch(ready: Entry[], estimates: Estimates, workers: number, freeBytes: number): Batch {
  const selection = new Selection(estimates);
  // Leave enough for the others, and for evening out the end.
  let spare = Math.floor(ready.length / (2 * workers)) - 1;
  const first = ready.pop() as Entry;
  selection.add(first);

  // After a death each task goes alone, so that the next one shows which is to blame.
  const canJoin = (entry: Entry): boolean =>
    entry.deaths === 0 &&
    isLocal(entry.task.operation) === isLocal(first.task.operation) &&
    selection.peakWith(entry) <= freeBytes;
  const isCheap = (entry: Entry): boolean =>
    selection.milliseconds + estimates.milliseconds(entry.task.operation) <= targetMilliseconds &&
    selection.peakWith(entry) <= Math.max(selection.peakBytes, freeBytes / workers);

  while (first.deaths === 0 && selection.entries.length < mostSteps) {
    const [consumer, producer] = selection.unlocked.pop() ?? [];
    if (consumer && producer) {
      if (!canJoin(consumer)) continue;
      const isOnlyUse = producer === selection.entries.at(-1) && producer.consumers.length === 1;
      const follows =
        isOnlyUse &&
        selection.followers.size < mostFollowers &&
        estimates.memory(producer).output >= worthFollowing;
      if (follows) selection.followers.add(consumer);
      if (follows || isCheap(consumer)) selection.add(consumer);
      continue;
    }
    const next = ready.at(-1);
    if (!next || spare-- <= 0 || !isCheap(next) || !canJoin(next)) break;
    selection.add(next);
    ready.pop();
  }
  return numberValues(selection);
}
