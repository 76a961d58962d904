// A run is a sequence of graphs, called rounds, on one session. All but the last compute something that is needed
// to plan the next, such as the length of a masked array.
import { at, lookUp } from "../core/lists.js";
import type { Delivery, Lazy } from "../graph/lazy.js";
import { orderTasksInSteps } from "../graph/order.js";
import { Pacer } from "../graph/pacer.js";
import type { PlanCopies } from "../graph/plan-copies.js";
import { type Handle, type Input, releaseAll } from "../graph/task.js";
import { Executor, type Session } from "./executor.js";
import { KeptResults } from "./kept-results.js";
import { LocalSession } from "./local/session.js";
import type { RunSettings } from "./options.js";
import { Recorder } from "./recorder.js";

/** The rounds of one run. The session is opened when the first is needed. */
export class Rounds {
  /** The users' data that the plan holds. It is replaced if the plan is made again. */
  copies: PlanCopies | undefined;

  readonly #settings: RunSettings;
  #started: { readonly session: Session; readonly recorder: Recorder } | undefined;
  readonly #kept: KeptResults;
  /** The last round that was asked for, which the next one waits for. */
  #latest: Promise<unknown> = Promise.resolve();

  constructor(settings: RunSettings) {
    this.#settings = settings;
    this.#kept = new KeptResults(settings.memoryLimit);
  }

  /** Runs a round and gives its outputs' values. Rounds that are asked for together run one after another. */
  runNow(outputs: readonly Input[]): Promise<unknown[]> {
    const round = this.#latest.then(() => this.#runRound(outputs));
    this.#latest = round.catch(() => undefined);
    return round;
  }

  async #runRound(outputs: readonly Input[]): Promise<unknown[]> {
    const session = await this.#session();
    const pacer = new Pacer(this.#settings.operation, this.#settings.signal);
    const tasks = await pacer.run(orderTasksInSteps(outputs));
    const kept = this.#kept.choose(tasks);
    const handles = await session.submit([...outputs, ...kept]);
    this.#kept.keep(kept, handles.slice(outputs.length));
    const wanted = handles.slice(0, outputs.length);
    try {
      return await Promise.all(wanted.map(async (handle) => (await session.fetch(handle)).value));
    } finally {
      releaseAll(wanted);
    }
  }

  /** Runs the last round, and assembles each value's result. */
  async deliver(deliveries: ReadonlyMap<Lazy, Delivery>): Promise<Map<Lazy, unknown>> {
    const session = await this.#session();
    const distinct = [...new Set(deliveries.values())];
    const handles = await session.submit(
      distinct.flatMap(({ outputs }) => outputs),
      () => this.#kept.release(),
    );
    const unclaimed = new Set(handles);
    const assembled = new Map<Delivery, { value: unknown }>();
    try {
      let next = 0;
      for (const delivery of distinct) {
        const own = handles.slice(next, next + delivery.outputs.length);
        next += own.length;
        const take = (output: number): Handle => {
          unclaimed.delete(at(own, output));
          return at(own, output);
        };
        assembled.set(
          delivery,
          await delivery.assemble({ fetch: (output) => session.fetch(at(own, output)), take }),
        );
        releaseAll(own.filter((handle) => unclaimed.delete(handle)));
      }
    } finally {
      releaseAll(unclaimed);
    }
    return new Map([...deliveries].map(([lazy, delivery]) => [lazy, lookUp(assembled, delivery).value]));
  }

  async close(): Promise<void> {
    this.#kept.release();
    try {
      await this.#started?.session.close();
    } finally {
      await this.#started?.recorder.close();
    }
  }

  report(): void {
    this.#started?.recorder.report();
  }

  async #session(): Promise<Session> {
    if (!this.#started) {
      const recorder = await Recorder.start(this.#settings);
      const { scheduler } = this.#settings;
      const session =
        scheduler instanceof Executor
          ? scheduler.open(this.#settings, recorder)
          : new LocalSession(this.#settings, recorder, () => this.copies);
      this.#started = { recorder, session };
    }
    return this.#started.session;
  }
}
