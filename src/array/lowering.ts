// Lazy arrays and their writes, as the scheduler sees them.
import { typedArrayName } from "../core/dtypes.js";
import { at, lookUp } from "../core/lists.js";
import { checkHoldable, ndarray } from "../core/ndarrays.js";
import type { Steps } from "../core/steps.js";
import type { Delivery, Lazy, LazyKind, Lowered, Lowerer, LoweringContext } from "../graph/lazy.js";
import { addTask, type Input, type LocalOperation } from "../graph/task.js";
import { readCaptures, valueRules } from "../scheduler/serialization/callables.js";
import { packResult } from "../scheduler/serialization/pack.js";
import { packedBlock } from "../scheduler/serialization/packed.js";
import { Settler } from "./deferred/settling.js";
import { hasCells, keep } from "./expr/build.js";
import { wholeCuts } from "./expr/cuts.js";
import type { Node } from "./expr/nodes.js";
import { ArrayJob, type Prepared } from "./jobs.js";
import { expressionOf, LazyArray, nodeOf } from "./lazy-array.js";
import { collect } from "./plan/collecting.js";
import type { Grid } from "./plan/grids.js";
import type { Need, Planning } from "./plan/host.js";
import { Planner } from "./plan/planner.js";

/** What to compute for one value, and what to make of its blocks. */
interface Wanted<Made = Delivery> {
  /** Absent if there is nothing to compute. */
  readonly root: Node | undefined;
  deliver(grid: Grid | undefined): Steps<Made>;
}

function intoMemory(operation: string, node: Node): Wanted {
  return {
    root: hasCells(node) ? node : undefined,
    *deliver(grid) {
      const { data, outputs } = yield* collect(operation, node, grid);
      return { outputs, assemble: () => ({ value: ndarray(data, node.shape) }) };
    },
  };
}

/** The whole array as one block, which a user's function gets as an ndarray. */
function asArgument(operation: string, node: Node): Wanted<Input> {
  checkHoldable(operation, node);
  const nothing: LocalOperation = {
    name: "empty array",
    perform: (_argument, _inputs, { blocks }) => [
      { value: packedBlock(typedArrayName(node.dtype), node.shape), blocks: [blocks.allocate(0)] },
    ],
  };
  return {
    root: node.shape.includes(0) ? undefined : keep(node, wholeCuts(node.shape)),
    *deliver(grid) {
      return grid
        ? at(yield* grid.allBlocks(), 0)
        : addTask(nothing, undefined, [], { scratch: 0, output: 0 });
    },
  };
}

/** As a result, a job finishes after the whole run has succeeded. */
function jobAsResult(prepared: Prepared<unknown>): Wanted {
  return {
    root: prepared.root,
    *deliver(grid) {
      const outputs = grid ? yield* grid.allBlocks() : [];
      return {
        outputs,
        async assemble({ fetch, take }) {
          const values = (): Promise<unknown[]> =>
            Promise.all(outputs.map(async (_, index) => (await fetch(index)).value));
          return {
            value: await prepared.finish(
              values,
              grid && (() => ({ cuts: grid.cuts, handles: outputs.map((_, index) => take(index)) })),
            ),
          };
        },
      };
    },
  };
}

/** As an argument, a job finishes in a task of its own, ahead of those that wait for it. */
function jobAsArgument(prepared: Prepared<unknown>): Wanted<Input> {
  const finishing: LocalOperation = {
    name: "commit",
    retries: 0,
    runsOnce: true,
    perform: async (_argument, inputs, { blocks }) => [
      packResult(
        await prepared.finish(() => Promise.resolve(inputs.map(({ value }) => value))),
        "the result",
        { ...valueRules("commit", true), blocks },
      ),
    ],
  };
  return {
    root: prepared.root,
    *deliver(grid) {
      return addTask(finishing, undefined, grid ? yield* grid.allBlocks() : [], { scratch: 0, output: 0 });
    },
  };
}

/** Lowers one run's arrays and jobs. */
class ArrayLowerer implements Lowerer {
  readonly #run: LoweringContext;
  readonly #planner: Planner;
  readonly #settler: Settler;
  readonly #read = new Set<Node>();
  readonly #jobs = new Map<Lazy, Prepared<unknown>>();

  constructor(run: LoweringContext) {
    this.#run = run;
    this.#planner = new Planner(run);
    this.#settler = new Settler(this.#planner);
  }

  lower(results: readonly Lazy[], asArguments: readonly Lazy[]): Lowered | Promise<Lowered> {
    const plan = (): Lowered | Promise<Lowered> => this.#drive(this.#plan(results, asArguments));
    const jobs = [...results, ...asArguments].filter((lazy) => lazy instanceof ArrayJob);
    return jobs.length === 0 ? plan() : this.#prepare(jobs).then(plan);
  }

  readAhead(value: Lazy): Lazy[] {
    const others: Lazy[] = [];
    const unread = value instanceof ArrayJob ? value.arrays.map(expressionOf) : [];
    if (value instanceof LazyArray) unread.push(expressionOf(value as LazyArray));
    for (let node = unread.pop(); node; node = unread.pop()) {
      if (this.#read.has(node)) continue;
      this.#read.add(node);
      if (node.kind === "blocks") readCaptures(node.mapping.task, this.#run);
      if (node.kind === "delayed") others.push(node.value);
      for (const input of node.inputs) unread.push(input);
    }
    return others;
  }

  /** Gives a promise only if the planning pauses, or has a need. */
  #drive<T>(planning: Planning<T>, values: unknown[] = []): T | Promise<T> {
    const { pacer } = this.#run;
    const goOn = (step: IteratorResult<Need, T>): T | Promise<T> => {
      if (step.done) return step.value;
      const need = step.value;
      if (typeof need === "function") return pacer.waitFor(need).then(() => this.#drive(planning));
      return this.#run.runNow(need).then((computed) => this.#drive(planning, computed));
    };
    const reached = pacer.run(this.#untilNeed(planning, values));
    return reached instanceof Promise ? reached.then(goOn) : goOn(reached);
  }

  /** Plans up to the next need or the end, and makes the tasks of what has been planned. */
  *#untilNeed<T>(planning: Planning<T>, values: unknown[]): Steps<IteratorResult<Need, T>> {
    for (;;) {
      const step = planning.next(values);
      if (step.done || step.value) {
        yield* this.#planner.finish();
        return step as IteratorResult<Need, T>;
      }
      yield;
    }
  }

  async #prepare(jobs: readonly ArrayJob<unknown>[]): Promise<void> {
    for (const job of jobs) {
      const arrays: LazyArray[] = [];
      for (const array of job.arrays) arrays.push(await this.#drive(this.#settler.settle(array)));
      if (!this.#jobs.has(job)) this.#jobs.set(job, await job.prepare(this.#run, arrays));
    }
  }

  *#plan(results: readonly Lazy[], asArguments: readonly Lazy[]): Planning<Lowered> {
    const { operation } = this.#run;
    const nodes = new Map<Lazy, Node>();
    for (const lazy of [...results, ...asArguments])
      if (lazy instanceof LazyArray) nodes.set(lazy, nodeOf(yield* this.#settler.settle(lazy as LazyArray)));
    let held = 0;
    for (const lazy of results)
      if (nodes.has(lazy)) held += checkHoldable(operation, lookUp(nodes, lazy), held);

    const forCaller = results.map((lazy) =>
      nodes.has(lazy) ? intoMemory(operation, lookUp(nodes, lazy)) : jobAsResult(lookUp(this.#jobs, lazy)),
    );
    const forTasks = asArguments.map((lazy) =>
      nodes.has(lazy) ? asArgument(operation, lookUp(nodes, lazy)) : jobAsArgument(lookUp(this.#jobs, lazy)),
    );
    const grids = (yield* this.#planner.plan(
      [...forCaller, ...forTasks].flatMap(({ root }) => root ?? []),
    )).reverse();
    function* deliverAll<Made>(values: readonly Wanted<Made>[]): Steps<Made[]> {
      const made: Made[] = [];
      for (const wanted of values) made.push(yield* wanted.deliver(wanted.root && grids.pop()));
      return made;
    }
    return { deliveries: yield* deliverAll(forCaller), outputs: yield* deliverAll(forTasks) };
  }
}

export const arrayKind: LazyKind = { patience: 1, start: (run) => new ArrayLowerer(run) };
