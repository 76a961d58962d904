// A computation is a sequence of graphs on one session. All but the last serve to plan the next.
import { at, lookUp, range } from "../core/lists.js";
import type { Delivery, Lazy } from "../graph/lazy.js";
import { orderTasksInSteps } from "../graph/order.js";
import { Pacer } from "../graph/pacer.js";
import type { PlanCopies } from "../graph/plan-copies.js";
import { type Handle, type Input, releaseAll } from "../graph/task.js";
import { Executor, type Session } from "./executor.js";
import { LocalSession } from "./local/session.js";
import type { RunSettings } from "./options.js";
import { Recorder } from "./recorder.js";

export class Rounds {
  /** What the plan holds of users' data. A plan that is made again starts a new count. */
  copies: PlanCopies | undefined;

  readonly #settings: RunSettings;
  #started: { readonly session: Session; readonly recorder: Recorder } | undefined;
  /** The results of tasks that must not run again. They are spilled like any others. */
  readonly #retained: Handle[] = [];
  #latest: Promise<unknown> = Promise.resolve();

  constructor(settings: RunSettings) {
    this.#settings = settings;
  }

  /** Rounds that are asked for together run in turn. */
  runNow(outputs: readonly Input[]): Promise<unknown[]> {
    const round = this.#latest.then(() => this.#runRound(outputs));
    this.#latest = round.catch(() => undefined);
    return round;
  }

  async #runRound(outputs: readonly Input[]): Promise<unknown[]> {
    const session = await this.#session();
    const pacer = new Pacer(this.#settings.operation, this.#settings.signal);
    const tasks = await pacer.run(orderTasksInSteps(outputs));
    const lasting = tasks.filter(({ operation }) => operation.runsOnce);
    const handles = await session.submit([
      ...outputs,
      ...lasting.flatMap((task) => range(task.outputCount).map((index) => ({ task, index }))),
    ]);
    let next = outputs.length;
    for (const task of lasting) task.results = handles.slice(next, (next += task.outputCount));
    for (const handle of handles.slice(outputs.length)) this.#retained.push(handle);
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
      () => releaseAll(this.#retained.splice(0)),
    );
    const unclaimed = new Set(handles);
    const assembled = new Map<Delivery, { value: unknown }>();
    try {
      let next = 0;
      for (const delivery of distinct) {
        const own = handles.slice(next, (next += delivery.outputs.length));
        const take = (output: number): Handle => (unclaimed.delete(at(own, output)), at(own, output));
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
    releaseAll(this.#retained.splice(0));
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
