// Planning runs on the calling thread, where no timer can abort it until the event loop gets control. So a run that
// has a signal pauses its planning now and then. A run without one never does.
import { setImmediate as yieldToEventLoop } from "node:timers/promises";

import { checkNotAborted } from "../core/errors.js";
import type { Steps } from "../core/steps.js";

/** The interval is short enough for an abort to feel immediate, and long enough for pauses to cost little. */
const millisecondsBetweenPauses = 20;

let pausedPlans = 0;

/** Whether a run is in the middle of planning, and so may not yet have claimed the persisted blocks that it needs. */
export const isAnyPlanPaused = (): boolean => pausedPlans > 0;

/** Runs the planning of one run, and pauses it at intervals to check the run's signal. */
export class Pacer {
  readonly #operation: string;
  readonly #signal: AbortSignal | undefined;
  #beforeFirstPause: (() => void) | undefined;
  #resumed = performance.now();

  /** `beforeFirstPause` is the last chance to read what the user's code could change during a pause. */
  constructor(operation: string, signal: AbortSignal | undefined, beforeFirstPause?: () => void) {
    this.#operation = operation;
    this.#signal = signal;
    this.#beforeFirstPause = beforeFirstPause;
  }

  /**
   * Runs `steps` to the end, and throws if the run is aborted meanwhile. It gives a promise only if it had to pause.
   */
  run<T>(steps: Steps<T>): T | Promise<T> {
    const step = this.#runUntilDue(steps);
    return step.done ? step.value : this.#runWithPauses(steps);
  }

  /** Waits for something that planning needs. Like a pause, that lets the user's code run. */
  async waitFor(work: () => Promise<void>): Promise<void> {
    const beforeFirstPause = this.#beforeFirstPause;
    this.#beforeFirstPause = undefined;
    beforeFirstPause?.();
    pausedPlans++;
    try {
      await work();
    } finally {
      pausedPlans--;
    }
    checkNotAborted(this.#operation, this.#signal);
    this.#resumed = performance.now();
  }

  #runUntilDue<T>(steps: Steps<T>): IteratorResult<undefined, T> {
    for (;;) {
      const step = steps.next();
      if (step.done) return step;
      if (this.#signal && performance.now() - this.#resumed > millisecondsBetweenPauses) return step;
    }
  }

  async #runWithPauses<T>(steps: Steps<T>): Promise<T> {
    for (;;) {
      await this.waitFor(yieldToEventLoop);
      const step = this.#runUntilDue(steps);
      if (step.done) return step.value;
    }
  }
}
