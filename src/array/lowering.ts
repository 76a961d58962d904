// Lowering turns lazy values into tasks. This is the entry to the array engine: the scheduler hands it the arrays and
// actions of a run, and it resolves their unknown lengths, plans them together, and runs the rounds that planning
// needs.
import { at, lookUp } from "../core/lists.js";
import { checkHoldable } from "../core/ndarrays.js";
import type { Steps } from "../core/steps.js";
import type { Lazy, LazyKind, Lowered, Lowerer, LoweringContext } from "../graph/lazy.js";
import { readCaptures } from "../scheduler/serialization/callables.js";
import type { ArrayAction, PreparedAction } from "./actions.js";
import { ShapeResolver } from "./deferred/resolver.js";
import {
  actionAsArgument,
  actionAsResult,
  arrayAsArgument,
  arrayAsResult,
  type Deliverable,
} from "./deliveries.js";
import type { Node } from "./expr/nodes.js";
import { expressionOf, LazyArray, nodeOf } from "./lazy-array.js";
import type { Planning, Prerequisite } from "./plan/context.js";
import { Planner } from "./plan/planner.js";

/** The lazy values of this kind are arrays and actions. */
const isArray = (lazy: Lazy): lazy is LazyArray => lazy instanceof LazyArray;
const isAction = (lazy: Lazy): lazy is ArrayAction<unknown> => !isArray(lazy);

const arraysOf = (lazy: Lazy): readonly LazyArray[] =>
  isAction(lazy) ? lazy.arrays : [lazy].filter(isArray);

class ArrayLowerer implements Lowerer {
  readonly #run: LoweringContext;
  readonly #planner: Planner;
  readonly #resolver: ShapeResolver;
  /** The nodes that `readAhead` has visited. */
  readonly #visited = new Set<Node>();
  readonly #actions = new Map<Lazy, PreparedAction<unknown>>();

  constructor(run: LoweringContext) {
    this.#run = run;
    this.#planner = new Planner(run);
    this.#resolver = new ShapeResolver(this.#planner);
  }

  lower(results: readonly Lazy[], asArguments: readonly Lazy[]): Lowered | Promise<Lowered> {
    const plan = (): Lowered | Promise<Lowered> => this.#drive(this.#plan(results, asArguments));
    const actions = [...results, ...asArguments].filter(isAction);
    return actions.length === 0 ? plan() : this.#prepare(actions).then(plan);
  }

  readAhead(value: Lazy): Lazy[] {
    const others: Lazy[] = [];
    const unvisited = arraysOf(value).map(expressionOf);
    for (let node = unvisited.pop(); node; node = unvisited.pop()) {
      if (this.#visited.has(node)) continue;
      this.#visited.add(node);
      if (node.kind === "mapBlocks") readCaptures(node.mapping.task, this.#run);
      if (node.kind === "delayed") others.push(node.value);
      for (const input of node.inputs) unvisited.push(input);
    }
    return others;
  }

  /**
   * Takes planning to its end, meeting each prerequisite on the way. It gives a promise only if it has to wait.
   * @param values The values of the round that planning has just waited for.
   */
  #drive<T>(planning: Planning<T>, values: unknown[] = []): T | Promise<T> {
    const { pacer } = this.#run;
    const resume = (step: IteratorResult<Prerequisite, T>): T | Promise<T> => {
      if (step.done) return step.value;
      const prerequisite = step.value;
      if (typeof prerequisite === "function")
        return pacer.waitFor(prerequisite).then(() => this.#drive(planning));
      return this.#run.runNow(prerequisite).then((computed) => this.#drive(planning, computed));
    };
    const reached = pacer.run(this.#untilPrerequisite(planning, values));
    return reached instanceof Promise ? reached.then(resume) : resume(reached);
  }

  /** Plans up to the next prerequisite or the end, and makes the tasks of what has been planned. */
  *#untilPrerequisite<T>(planning: Planning<T>, values: unknown[]): Steps<IteratorResult<Prerequisite, T>> {
    for (;;) {
      const step = planning.next(values);
      if (step.done || step.value) {
        yield* this.#planner.finish();
        return step as IteratorResult<Prerequisite, T>;
      }
      yield;
    }
  }

  async #prepare(actions: readonly ArrayAction<unknown>[]): Promise<void> {
    for (const action of actions) {
      const arrays: LazyArray[] = [];
      for (const array of action.arrays) arrays.push(await this.#drive(this.#resolver.resolve(array)));
      if (!this.#actions.has(action)) this.#actions.set(action, await action.prepare(this.#run, arrays));
    }
  }

  *#plan(results: readonly Lazy[], asArguments: readonly Lazy[]): Planning<Lowered> {
    const { operation } = this.#run;
    const nodes = new Map<Lazy, Node>();
    for (const array of [...results, ...asArguments].filter(isArray))
      nodes.set(array, nodeOf(yield* this.#resolver.resolve(array)));
    let heldBytes = 0;
    for (const array of results.filter(isArray))
      heldBytes += checkHoldable(operation, lookUp(nodes, array), heldBytes);

    const forCaller = results.map((lazy) =>
      isArray(lazy)
        ? arrayAsResult(operation, lookUp(nodes, lazy))
        : actionAsResult(lookUp(this.#actions, lazy)),
    );
    const forTasks = asArguments.map((lazy) =>
      isArray(lazy)
        ? arrayAsArgument(operation, lookUp(nodes, lazy))
        : actionAsArgument(lookUp(this.#actions, lazy)),
    );
    const roots = [...forCaller, ...forTasks].flatMap(({ root }) => root ?? []);
    const planned = yield* this.#planner.plan(roots);
    const blocksOfRoots = new Map(roots.map((root, index) => [root, at(planned, index)]));
    function* deliverAll<Made>(requests: readonly Deliverable<Made>[]): Steps<Made[]> {
      const made: Made[] = [];
      for (const request of requests)
        made.push(yield* request.deliver(request.root && blocksOfRoots.get(request.root)));
      return made;
    }
    return { deliveries: yield* deliverAll(forCaller), outputs: yield* deliverAll(forTasks) };
  }
}

export const arrayKind: LazyKind = { priority: 1, start: (run) => new ArrayLowerer(run) };
