// Work on tables, as the scheduler sees it. An action runs rounds of its own while it is being lowered, and so leaves
// only its finished value to deliver.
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

export const performAction = Symbol("tilewise.perform");

/** A lazy value that is computed by calling its `performAction` method within a run. */
export abstract class TableAction<T> extends Lazy<T> {
  /** @internal */
  abstract [performAction](run: LoweringContext): Promise<T>;

  /** @internal */
  get [lazyKind](): LazyKind {
    return tableKind;
  }

  /** @internal */
  [dependenciesOf](): readonly Lazy[] {
    return [];
  }
}

class FunctionAction<T> extends TableAction<T> {
  readonly [performAction]: (run: LoweringContext) => Promise<T>;

  constructor(perform: (run: LoweringContext) => Promise<T>) {
    super();
    this[performAction] = perform;
  }

  [describeLazy](): LazyDescription {
    throw new Unsendable("work in progress");
  }
}

/** Calls a function within a new run, in which it can run rounds of tasks. */
export const runAction = <T>(
  settings: RunSettings,
  perform: (run: LoweringContext) => Promise<T>,
): Promise<T> => computeOne(new FunctionAction(perform), settings);

const tableKind: LazyKind = {
  priority: 2,
  start(run) {
    const values = new Map<Lazy, unknown>();
    const serializeArgument: LocalOperation = {
      name: "argument",
      perform: (value, _inputs, { blocks }) => [
        serializeResult(value, "an argument", { ...valueRules(run.operation, false), blocks }),
      ],
    };
    const lower: Lowerer["lower"] = async (results, asArguments) => {
      for (const action of [...results, ...asArguments])
        if (action instanceof TableAction && !values.has(action))
          values.set(action, await action[performAction](run));
      return {
        deliveries: results.map((action) => ({
          outputs: [],
          assemble: () => ({ value: values.get(action) }),
        })),
        outputs: asArguments.map((action) => addTask(serializeArgument, values.get(action), [])),
      };
    };
    return { lower };
  },
};
