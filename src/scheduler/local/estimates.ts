import { MiB } from "../../core/sizes.js";
import type { Operation, TaskMemory } from "../../graph/task.js";
import type { Entry } from "./frontier.js";

/** What the tasks that have ended suggest about those of the same name that have not. */
export class Estimates {
  readonly #milliseconds = new Map<string, number>();
  readonly #outputBytes = new Map<string, number>();
  readonly #firstGuess: number;

  constructor(usableBytes: number) {
    this.#firstGuess = Math.min(8 * MiB, Math.floor(usableBytes / 16));
  }

  /** Infinite until one such task has ended. */
  milliseconds({ name }: Operation): number {
    return this.#milliseconds.get(name) ?? Infinity;
  }

  /** A task that declares no size is taken to copy its inputs, and to hold its result twice as it ends. */
  memory({ task, inputs }: Entry): TaskMemory {
    if (task.memory) return task.memory;
    const output = this.#outputBytes.get(task.operation.name) ?? this.#firstGuess;
    return {
      scratch: inputs.reduce((bytes, slot) => bytes + (slot.stored?.bytes ?? output), output),
      output,
    };
  }

  learn({ task, outputs }: Entry, milliseconds: number): void {
    const { name } = task.operation;
    this.#milliseconds.set(name, (milliseconds + (this.#milliseconds.get(name) ?? milliseconds)) / 2);
    if (task.memory) return;
    const bytes = outputs.reduce((total, slot) => total + (slot.stored?.bytes ?? 0), 0);
    this.#outputBytes.set(name, Math.max(bytes, this.#outputBytes.get(name) ?? 0));
  }
}
