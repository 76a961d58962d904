// Work on tables, as the scheduler sees it. It runs in rounds of its own, and so is over once it has been lowered.
import {
  dependenciesOf,
  describeLazy,
  Lazy,
  type LazyDescription,
  lazyKind,
  type LazyKind,
  type Lowerer,
  type LoweringContext,
} from "../graph/lazy.js";
import { addTask, type LocalOperation } from "../graph/task.js";
import { computeOne } from "../scheduler/compute.js";
import type { RunSettings } from "../scheduler/options.js";
import { valueRules } from "../scheduler/serialization/callables.js";
import { serializeResult, Unsendable } from "../scheduler/serialization/serialize.js";

export const performJob = Symbol("tilewise.perform");

export abstract class TableJob<T> extends Lazy<T> {
  /** @internal */
  abstract [performJob](run: LoweringContext): Promise<T>;

  /** @internal */
  get [lazyKind](): LazyKind {
    return tableKind;
  }

  /** @internal */
  [dependenciesOf](): readonly Lazy[] {
    return [];
  }
}

class Action<T> extends TableJob<T> {
  readonly [performJob]: (run: LoweringContext) => Promise<T>;

  constructor(perform: (run: LoweringContext) => Promise<T>) {
    super();
    this[performJob] = perform;
  }

  [describeLazy](): LazyDescription {
    throw new Unsendable("work in progress");
  }
}

export const runAction = <T>(
  settings: RunSettings,
  perform: (run: LoweringContext) => Promise<T>,
): Promise<T> => computeOne(new Action(perform), settings);

const tableKind: LazyKind = {
  priority: 2,
  start(run) {
    const values = new Map<Lazy, unknown>();
    const uploading: LocalOperation = {
      name: "argument",
      perform: (value, _inputs, { blocks }) => [
        serializeResult(value, "an argument", { ...valueRules(run.operation, false), blocks }),
      ],
    };
    const lower: Lowerer["lower"] = async (results, asArguments) => {
      for (const job of [...results, ...asArguments])
        if (job instanceof TableJob && !values.has(job)) values.set(job, await job[performJob](run));
      return {
        deliveries: results.map((job) => ({ outputs: [], assemble: () => ({ value: values.get(job) }) })),
        outputs: asArguments.map((job) => addTask(uploading, values.get(job), [])),
      };
    };
    return { lower };
  },
};
