import { MiB } from "../../core/sizes.js";
import type { Operation, TaskMemory } from "../../graph/task.js";
import type { TaskState } from "./frontier.js";

/** Until a task of its name has ended, a result of unknown size is assumed to be this large. */
const firstGuessBytes = 8 * MiB;
/**
 * Under a small limit, the guess is at most this fraction of the usable memory, so that tasks still run in parallel.
 */
const firstGuessShare = 1 / 16;
/** The time that a task of a tiny operation is assumed to take. */
const tinyMilliseconds = 0.1;

/** Estimates the time and memory of tasks from those of the same name that have ended. */
export class Estimates {
  readonly #milliseconds = new Map<string, number>();
  readonly #outputBytes = new Map<string, number>();
  readonly #firstGuess: number;

  constructor(usableBytes: number) {
    this.#firstGuess = Math.min(firstGuessBytes, Math.floor(usableBytes * firstGuessShare));
  }

  /** The time of one of an operation's tasks, which is infinite until one has ended, unless they are tiny. */
  milliseconds({ name, isTiny }: Operation): number {
    if (isTiny) return tinyMilliseconds;
    return this.#milliseconds.get(name) ?? Infinity;
  }

  /** The memory of a task. One that declares none is assumed to copy its inputs, and to hold its result twice. */
  memory({ task, inputs }: TaskState): TaskMemory {
    if (task.memory) return task.memory;
    const output = this.#outputBytes.get(task.operation.name) ?? this.#firstGuess;
    return {
      scratch: inputs.reduce((bytes, slot) => bytes + (slot.stored?.bytes ?? output), output),
      output,
    };
  }

  /** Records a task that has ended. Times are a moving average, and sizes the largest seen. */
  learn({ task, outputs }: TaskState, milliseconds: number): void {
    const { name, isTiny } = task.operation;
    // Tiny tasks say nothing of a larger stage that has their name.
    if (isTiny) return;
    this.#milliseconds.set(name, (milliseconds + (this.#milliseconds.get(name) ?? milliseconds)) / 2);
    if (task.memory) return;
    const bytes = outputs.reduce((total, slot) => total + (slot.stored?.bytes ?? 0), 0);
    this.#outputBytes.set(name, Math.max(bytes, this.#outputBytes.get(name) ?? 0));
  }
}
