// The state of a run's tasks: which are ready, and which results are still needed.
import { at, lookUp } from "../../core/lists.js";
import { itemsPerStep, type Steps } from "../../core/steps.js";
import { orderTasksInSteps } from "../../graph/order.js";
import { type Input, isOutput, type Resolver, type Task } from "../../graph/task.js";
import { storedBehind, type StoredResult } from "./stored-result.js";

/** The place for one result. */
export interface Slot {
  /** Absent before its task ends, after its last use, and if it never left its batch. */
  stored: StoredResult | undefined;
  uses: number;
  readonly isUpload: boolean;
}

export interface Entry {
  readonly task: Task;
  /** Its place in the graph's depth-first order. */
  readonly rank: number;
  readonly inputs: readonly Slot[];
  readonly outputs: readonly Slot[];
  /** In the order of the graph, once for each input that this task gives them. */
  readonly consumers: Entry[];
  /** Inputs whose tasks have not ended. */
  waiting: number;
  /** Whether a batch in flight holds it. */
  taken: boolean;
  failures: number;
  /** Workers that died with it in their batch. */
  deaths: number;
}

/** Whether a task is an upload for consumers that could not run yet even if all their uploads had. */
export function isEarlyUpload({ task, consumers }: Entry): boolean {
  const waitsForWork = ({ inputs }: Entry): boolean => inputs.some((slot) => !slot.stored && !slot.isUpload);
  return task.operation.isUpload === true && consumers.length > 0 && consumers.every(waitsForWork);
}

export class Frontier {
  /** The top is next. What a task makes ready goes on top, so results are consumed before more are made. */
  readonly ready: Entry[] = [];
  unfinished = 0;
  /** The size of the uploads that are held. */
  uploadedBytes = 0;
  readonly #filled = new Set<Slot>();

  /** Adds the tasks that `outputs` need. Each returned slot has one use for the caller. */
  *add(
    operation: string,
    outputs: readonly Input[],
    resolver: Resolver,
    check: (task: Task) => void,
  ): Steps<Slot[]> {
    const entries = new Map<Task, Entry>();
    const use = (input: Input, consumer?: Entry): Slot => {
      const resolved = resolver(input);
      if (!isOutput(resolved))
        return this.fill(
          { stored: undefined, uses: 1, isUpload: false },
          storedBehind(operation, resolved).retain(),
        );
      const producer = lookUp(entries, resolved.task);
      if (consumer) {
        producer.consumers.push(consumer);
        consumer.waiting++;
      }
      const slot = at(producer.outputs, resolved.index);
      slot.uses++;
      return slot;
    };

    const roots: Entry[] = [];
    for (const task of yield* orderTasksInSteps(outputs, resolver)) {
      check(task);
      const inputs: Slot[] = [];
      const slots: Slot[] = [];
      const isUpload = task.operation.isUpload === true;
      while (slots.length < task.outputCount) slots.push({ stored: undefined, uses: 0, isUpload });
      const entry = {
        task,
        rank: entries.size,
        inputs,
        outputs: slots,
        consumers: [],
        waiting: 0,
        taken: false,
        failures: 0,
        deaths: 0,
      };
      for (const input of task.inputs) inputs.push(use(input, entry));
      entries.set(task, entry);
      if (entry.waiting === 0) roots.push(entry);
      if (entries.size % itemsPerStep === 0) yield;
    }
    const wanted = outputs.map((output) => use(output));
    this.unfinished += entries.size;
    this.#push(roots);
    return wanted;
  }

  fill(slot: Slot, stored: StoredResult): Slot {
    slot.stored = stored;
    this.#filled.add(slot);
    if (slot.isUpload) this.uploadedBytes += stored.bytes;
    return slot;
  }

  /** Counts one use of a result as over. */
  drop(slot: Slot): void {
    if (--slot.uses > 0 || !slot.stored) return;
    if (slot.isUpload) this.uploadedBytes -= slot.stored.bytes;
    slot.stored.release();
    slot.stored = undefined;
    this.#filled.delete(slot);
  }

  /** Takes a batch back, of which the first `done` entries have ended. */
  settle(entries: readonly Entry[], done: number): void {
    const nowReady: Entry[] = [];
    for (const entry of entries.slice(0, done)) {
      for (const slot of entry.inputs) this.drop(slot);
      for (const consumer of entry.consumers)
        if (--consumer.waiting === 0 && !consumer.taken) nowReady.push(consumer);
    }
    this.unfinished -= done;
    const returned = entries.slice(done);
    for (const entry of returned) entry.taken = false;
    this.#push(returned.filter((entry) => entry.waiting === 0));
    this.#push(nowReady);
  }

  clear(): void {
    this.ready.length = 0;
    for (const slot of this.#filled) {
      slot.stored?.release();
      slot.stored = undefined;
    }
    this.#filled.clear();
  }

  #push(entries: Entry[]): void {
    for (const entry of entries.reverse()) {
      if (!entry.task.operation.runsInOrder) this.ready.push(entry);
      else this.ready.splice(this.ready.findLastIndex(({ rank }) => rank > entry.rank) + 1, 0, entry);
    }
  }
}
