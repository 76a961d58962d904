// The state of a run's tasks: which are ready, and which results are still needed.
//
// A task is ready when all its producers have ended and no batch holds it. Each result counts its remaining uses,
// and is released with the last.
import { at, lookUp } from "../../core/lists.js";
import { itemsPerStep, type Steps } from "../../core/steps.js";
import { orderTasksInSteps } from "../../graph/order.js";
import { type Input, isOutput, type Resolver, type Task } from "../../graph/task.js";
import { type StoredResult, storedResultOf } from "../shared/stored-result.js";

/** The slot for one result. */
export interface ResultSlot {
  /** The result. It is absent before its task ends, after its last use, and if it never left its batch. */
  stored: StoredResult | undefined;
  /** The number of uses that remain. */
  uses: number;
  readonly isUpload: boolean;
}

/** The scheduler's state for one task. */
export interface TaskState {
  readonly task: Task;
  /** The task's index in the graph's depth-first order. */
  readonly rank: number;
  readonly inputs: ResultSlot[];
  readonly outputs: readonly ResultSlot[];
  /** The tasks that take its outputs, in the graph's order, and once for each input that they take. */
  readonly consumers: TaskState[];
  /** The number of its inputs whose tasks have not ended. */
  waiting: number;
  /** Whether a batch in progress holds the task. */
  isInBatch: boolean;
  /** The number of times that the task has thrown. */
  failures: number;
  /** The number of workers that died with the task in their batch. */
  deaths: number;
}

/** Whether a task is an upload for consumers that could not run yet even if all their uploads had. */
export function isEarlyUpload({ task, consumers }: TaskState): boolean {
  const waitsForWork = ({ inputs }: TaskState): boolean =>
    inputs.some((slot) => !slot.stored && !slot.isUpload);
  return task.operation.isUpload === true && consumers.length > 0 && consumers.every(waitsForWork);
}

/** The state of a task that is not yet connected to its inputs. */
function newTaskState(task: Task, rank: number): TaskState {
  const isUpload = task.operation.isUpload === true;
  const outputs: ResultSlot[] = [];
  while (outputs.length < task.outputCount) outputs.push({ stored: undefined, uses: 0, isUpload });
  return {
    task,
    rank,
    inputs: [],
    outputs,
    consumers: [],
    waiting: 0,
    isInBatch: false,
    failures: 0,
    deaths: 0,
  };
}

/** The unfinished tasks of a run, and the results that they need. */
export class Frontier {
  /** The stack of ready tasks. What a task makes ready goes on top, so results are consumed before more are made. */
  readonly ready: TaskState[] = [];
  /** The number of tasks that have not ended. */
  unfinished = 0;
  /** The size of the uploads that are held. */
  uploadedBytes = 0;
  readonly #filled = new Set<ResultSlot>();

  /** Adds the tasks that `outputs` need. Each returned slot has one use for the caller. */
  *add(
    operation: string,
    outputs: readonly Input[],
    resolver: Resolver,
    check: (task: Task) => void,
  ): Steps<ResultSlot[]> {
    const states = new Map<Task, TaskState>();
    const use = (input: Input, consumer?: TaskState): ResultSlot => {
      const resolved = resolver(input);
      if (!isOutput(resolved))
        return this.fill(
          { stored: undefined, uses: 1, isUpload: false },
          storedResultOf(operation, resolved).retain(),
        );
      const producer = lookUp(states, resolved.task);
      if (consumer) {
        producer.consumers.push(consumer);
        consumer.waiting++;
      }
      const slot = at(producer.outputs, resolved.index);
      slot.uses++;
      return slot;
    };

    const roots: TaskState[] = [];
    for (const task of yield* orderTasksInSteps(outputs, resolver)) {
      check(task);
      const state = newTaskState(task, states.size);
      for (const input of task.inputs) state.inputs.push(use(input, state));
      states.set(task, state);
      if (state.waiting === 0) roots.push(state);
      if (states.size % itemsPerStep === 0) yield;
    }
    const wanted = outputs.map((output) => use(output));
    this.unfinished += states.size;
    this.#push(roots);
    return wanted;
  }

  /** Puts a result in its slot, which then owns it. */
  fill(slot: ResultSlot, stored: StoredResult): ResultSlot {
    slot.stored = stored;
    this.#filled.add(slot);
    if (slot.isUpload) this.uploadedBytes += stored.bytes;
    return slot;
  }

  /** Ends one use of a result, and releases the result if that was the last. */
  drop(slot: ResultSlot): void {
    slot.uses--;
    if (slot.uses > 0 || !slot.stored) return;
    if (slot.isUpload) this.uploadedBytes -= slot.stored.bytes;
    slot.stored.release();
    slot.stored = undefined;
    this.#filled.delete(slot);
  }

  /** Takes a batch back. Its first `done` tasks have ended, and the rest will run again. */
  finishBatch(states: readonly TaskState[], done: number): void {
    const nowReady: TaskState[] = [];
    for (const state of states.slice(0, done)) {
      for (const slot of state.inputs) this.drop(slot);
      for (const consumer of state.consumers) {
        consumer.waiting--;
        if (consumer.waiting === 0 && !consumer.isInBatch) nowReady.push(consumer);
      }
    }
    this.unfinished -= done;
    const returned = states.slice(done);
    for (const state of returned) state.isInBatch = false;
    this.#push(returned.filter((state) => state.waiting === 0));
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

  /** Stacks tasks so that the first is on top. One that runs in order goes beneath the tasks that precede it. */
  #push(states: TaskState[]): void {
    for (const state of states.reverse()) {
      if (!state.task.operation.runsInOrder) this.ready.push(state);
      else this.ready.splice(this.ready.findLastIndex(({ rank }) => rank > state.rank) + 1, 0, state);
    }
  }
}
