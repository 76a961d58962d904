// Chooses the tasks that are sent to a worker together. A message costs as much as a hundred tiny tasks, and a
// result whose consumer is in the same batch never has to be sent at all.
//
// A batch starts with the task on top of the ready stack. It grows by the consumers that its own tasks make ready,
// and then by further ready tasks, while it stays quick and within the budget. A follower is a consumer that joins
// even though it is slow, because it is the only consumer of the large result just before it.
import { getOrInsert } from "../../core/lists.js";
import { KiB, MiB } from "../../core/sizes.js";
import { runsOnCallingThread } from "../../graph/task.js";
import type { BatchTask } from "../shared/batch.js";
import type { Estimates } from "./estimates.js";
import type { ResultSlot, TaskState } from "./frontier.js";

/** A batch aims to take this long, which makes the cost of its message negligible. */
const targetMilliseconds = 16;
/** A batch that takes no longer than this cannot leave the other workers idle for long. */
const quickMilliseconds = 2.5;

/** Tiny tasks that take less than this together are done sooner by one worker than by several. */
const unsharedMilliseconds = 1;
/**
 * Once a batch holds this much in results, it takes no further ready task and no next link of a chain. The consumers
 * of those results are outside the batch, and wait for all of it.
 */
const mostHeldBytes = 8 * MiB;
/** This bounds a batch of tasks that are too quick to time. */
const mostTasks = 1024;
/** This bounds the slow tasks in a batch, since a worker's death loses them all. */
const mostFollowers = 8;
/** A result smaller than this is cheap to send, so its consumer does not follow it. */
const leastFollowedBytes = 64 * KiB;

/** A batch as the calling thread sees it. `states` and `tasks` are in the same order. */
export interface Batch {
  readonly states: readonly TaskState[];
  readonly tasks: readonly BatchTask[];
  /** The slot of each of the batch's values, of which the first `inputCount` come from outside. */
  readonly slots: readonly ResultSlot[];
  readonly inputCount: number;
  readonly peakBytes: number;
}

/** A batch that is being chosen, with its estimated time and memory. */
class BatchBuilder {
  readonly states: TaskState[] = [];
  readonly followers = new Set<TaskState>();
  /** The consumers whose missing inputs this batch all produces, each with the task that produces the last. */
  readonly unlocked: [consumer: TaskState, producer: TaskState][] = [];
  milliseconds = 0;
  peakBytes = 0;
  /** The results that the batch holds after its last task. */
  heldBytes = 0;

  readonly #estimates: Estimates;
  /** For each consumer, how many of its inputs this batch produces. */
  readonly #inputsProduced = new Map<TaskState, number>();
  /** The size of each result of the batch that has a single use. */
  readonly #transient = new Map<ResultSlot, number>();

  constructor(estimates: Estimates) {
    this.#estimates = estimates;
  }

  /** The batch's peak memory if a task were added to it. */
  peakWith(state: TaskState): number {
    const { scratch, output } = this.#estimates.memory(state);
    return Math.max(this.peakBytes, this.heldBytes + scratch + output);
  }

  add(state: TaskState): void {
    const { output } = this.#estimates.memory(state);
    this.peakBytes = this.peakWith(state);
    this.milliseconds += this.#estimates.milliseconds(state.task.operation);
    this.states.push(state);
    state.isInBatch = true;

    this.heldBytes += output;
    for (const slot of state.inputs) this.heldBytes -= this.#transient.get(slot) ?? 0;
    const [only] = state.outputs;
    if (output > 0 && state.outputs.length === 1 && only?.uses === 1) this.#transient.set(only, output);
    for (const consumer of state.consumers) {
      const produced = (this.#inputsProduced.get(consumer) ?? 0) + 1;
      if (produced === consumer.waiting) this.unlocked.push([consumer, state]);
      else this.#inputsProduced.set(consumer, produced);
    }
  }
}

/** Numbers the batch's values, as `runBatch` expects them. */
function numberValues({ states, followers, peakBytes }: BatchBuilder): Batch {
  const numbers = new Map<ResultSlot, number>();
  const number = (slot: ResultSlot): number => getOrInsert(numbers, slot, () => numbers.size);
  for (const state of states) for (const slot of state.inputs) if (slot.stored) number(slot);
  const inputCount = numbers.size;
  const tasks = states.map((state) => {
    const { operation, argument } = state.task;
    const inputs = state.inputs.map(number);
    state.outputs.forEach(number);
    return {
      operation,
      argument,
      inputs,
      uses: state.outputs.map((slot) => slot.uses),
      isFollower: followers.has(state),
    };
  });
  return { states, tasks, slots: [...numbers.keys()], inputCount, peakBytes };
}

/** Takes the task on top of `ready`, and whatever should go with it within `freeBytes`. */
export function takeBatch(
  ready: TaskState[],
  estimates: Estimates,
  { workers, idleWorkers }: { readonly workers: number; readonly idleWorkers: number },
  freeBytes: number,
): Batch {
  const builder = new BatchBuilder(estimates);
  // The batch takes at most half of one worker's share of the ready tasks, so that the workers finish together.
  let spare = Math.floor(ready.length / (2 * workers)) - 1;
  // For quick tasks the further messages would cost more than that gains, so it may take a whole share of those.
  let spareIfQuick = Math.ceil(ready.length / idleWorkers) - 1;
  const first = ready.pop() as TaskState;
  builder.add(first);

  // After a worker's death each of its tasks runs alone, so that the next death shows which is to blame.
  const canJoin = (state: TaskState): boolean =>
    state.deaths === 0 &&
    runsOnCallingThread(state.task.operation) === runsOnCallingThread(first.task.operation) &&
    builder.peakWith(state) <= freeBytes;
  const isCheap = (state: TaskState): boolean =>
    builder.milliseconds + estimates.milliseconds(state.task.operation) <= targetMilliseconds &&
    builder.peakWith(state) <= Math.max(builder.peakBytes, freeBytes / workers);
  const isFull = (): boolean => builder.heldBytes >= mostHeldBytes;

  while (first.deaths === 0 && builder.states.length < mostTasks) {
    const [consumer, producer] = builder.unlocked.pop() ?? [];
    if (consumer && producer) {
      if (!canJoin(consumer) || (consumer.task.operation.runsInOrder && isFull())) continue;
      // Other workers could take none of the consumers until the batch ends, so it ends here if they have nothing else.
      const unlockedMilliseconds = builder.unlocked.length * estimates.milliseconds(consumer.task.operation);
      if (ready.length < workers - 1 && unlockedMilliseconds > unsharedMilliseconds) break;
      const isOnlyUse = producer === builder.states.at(-1) && producer.consumers.length === 1;
      const isFollower =
        isOnlyUse &&
        builder.followers.size < mostFollowers &&
        estimates.memory(producer).output >= leastFollowedBytes;
      if (isFollower) builder.followers.add(consumer);
      if (isFollower || isCheap(consumer)) builder.add(consumer);
      continue;
    }
    const next = ready.at(-1);
    if (!next || !isCheap(next) || !canJoin(next) || isFull()) break;
    const isTiny = next.task.operation.isTiny === true && builder.milliseconds < unsharedMilliseconds;
    const isQuick = builder.milliseconds + estimates.milliseconds(next.task.operation) <= quickMilliseconds;
    if (spare <= 0 && !isTiny && !(isQuick && spareIfQuick > 0)) break;
    spare--;
    spareIfQuick--;
    builder.add(next);
    ready.pop();
  }
  return numberValues(builder);
}
