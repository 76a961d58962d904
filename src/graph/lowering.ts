// Turns lazy values of any mix of kinds into one graph.
//
// Each kind has a queue of values to lower. Where a value needs one of another kind, it gets a placeholder and the
// other value joins its own kind's queue, so nothing recurses however often the kinds alternate. For example,
// lowering `delayed(f)(x.sum())` makes f's task with a placeholder as its input; lowering the arrays then resolves it.
import { at, getOrInsert, lookUp, maxBy } from "../core/lists.js";
import {
  type Delivery,
  Lazy,
  lazyKind,
  type LazyKind,
  type Lowered,
  type Lowerer,
  type LoweringContext,
} from "./lazy.js";
import { Pacer } from "./pacer.js";
import { follow, type Input, isOutput, type Placeholder, type Task } from "./task.js";

/** The values of one kind that have yet to be lowered. */
interface PendingValues {
  readonly results: Lazy[];
  readonly asArguments: Lazy[];
}

/** The part of a `LoweringContext` that the scheduler provides. */
type RunContext = Omit<LoweringContext, "outputOf" | "pacer">;

class Lowering {
  readonly #context: LoweringContext;
  readonly #lowerers = new Map<LazyKind, Lowerer>();
  readonly #queues = new Map<LazyKind, PendingValues>();
  readonly #placeholders = new Map<Lazy, Placeholder & { readonly lazy: Lazy }>();
  /** For each value wanted as a result: its delivery, the value whose result it shares, or undefined until lowered. */
  readonly #deliveries = new Map<Lazy, Delivery | Lazy | undefined>();

  constructor(run: RunContext) {
    this.#context = {
      ...run,
      pacer: new Pacer(run.operation, run.signal, () => this.#readAhead()),
      outputOf: (lazy) =>
        getOrInsert(this.#placeholders, lazy, () => {
          this.#queueOf(lazy).asArguments.push(lazy);
          return { lazy, resolved: undefined };
        }),
      runNow: async (outputs) => {
        await this.#lowerBeneath(outputs);
        return run.runNow(outputs);
      },
    };
  }

  async lowerAll(values: Iterable<Lazy>): Promise<Map<Lazy, Delivery>> {
    for (const lazy of values) this.#request(lazy);
    for (let next = this.#nextQueue(); next; next = this.#nextQueue()) {
      const [kind, queue] = next;
      this.#queues.delete(kind);
      const pending = this.#lower(kind, queue);
      if (pending) await pending;
    }
    const deliveryOf = (lazy: Lazy): Delivery => {
      const answer = this.#deliveries.get(lazy) as Delivery | Lazy;
      return answer instanceof Lazy ? deliveryOf(answer) : answer;
    };
    return new Map([...this.#deliveries.keys()].map((lazy) => [lazy, deliveryOf(lazy)]));
  }

  #nextQueue(): [LazyKind, PendingValues] | undefined {
    return maxBy([...this.#queues], ([kind]) => -kind.priority);
  }

  #lowererOf(kind: LazyKind): Lowerer {
    return getOrInsert(this.#lowerers, kind, () => kind.start(this.#context));
  }

  /** Has every value read the user's variables, before the first pause lets the user's code change them. */
  #readAhead(): void {
    // Iterating a set also visits what is added to it meanwhile.
    const values = new Set(this.#deliveries.keys());
    for (const lazy of values)
      for (const other of this.#lowererOf(lazy[lazyKind]).readAhead?.(lazy) ?? []) values.add(other);
  }

  #queueOf(lazy: Lazy): PendingValues {
    return getOrInsert(this.#queues, lazy[lazyKind], () => ({ results: [], asArguments: [] }));
  }

  #request(lazy: Lazy): void {
    if (this.#deliveries.has(lazy)) return;
    this.#queueOf(lazy).results.push(lazy);
    this.#deliveries.set(lazy, undefined);
  }

  /** Lowers some values of one kind. It gives a promise only if the lowerer had to wait. */
  #lower(kind: LazyKind, { results, asArguments }: PendingValues): Promise<void> | undefined {
    // A round may already have lowered a queued value, and may do so even while that value is being lowered here.
    const unresolved = asArguments
      .map((lazy) => lookUp(this.#placeholders, lazy))
      .filter(({ resolved }) => !resolved);
    const accept = ({ deliveries, outputs }: Lowered): void => {
      for (const [index, lazy] of results.entries()) this.#deliveries.set(lazy, at(deliveries, index));
      for (const delivery of deliveries) if (delivery instanceof Lazy) this.#request(delivery);
      for (const [index, placeholder] of unresolved.entries()) placeholder.resolved ??= at(outputs, index);
    };
    const lowered = this.#lowererOf(kind).lower(
      results,
      unresolved.map(({ lazy }) => lazy),
    );
    if (lowered instanceof Promise) return lowered.then(accept);
    accept(lowered);
    return undefined;
  }

  /** Lowers only the values that a round's outputs need, since the others may depend on that round's results. */
  async #lowerBeneath(outputs: readonly Input[]): Promise<void> {
    const seen = new Set<Task>();
    for (const unvisited = [...outputs]; unvisited.length > 0;) {
      const unresolved = new Map<LazyKind, Set<Lazy>>();
      for (let next = unvisited.pop(); next; next = unvisited.pop()) {
        const input = follow(next);
        if ("lazy" in input) {
          const lazy = input.lazy as Lazy;
          getOrInsert(unresolved, lazy[lazyKind], () => new Set<Lazy>()).add(lazy);
        } else if (isOutput(input) && !seen.has(input.task)) {
          seen.add(input.task);
          for (const earlier of input.task.inputs) unvisited.push(earlier);
        }
      }
      for (const [kind, lazies] of unresolved) {
        await this.#lower(kind, { results: [], asArguments: [...lazies] });
        for (const lazy of lazies) unvisited.push(lookUp(this.#placeholders, lazy));
      }
    }
  }
}

/**
 * Lowers `values`, and gives the delivery of each. The variables that functions capture are read during this call,
 * unless a kind needs a round first.
 */
export function lower(values: Iterable<Lazy>, run: RunContext): Promise<Map<Lazy, Delivery>> {
  return new Lowering(run).lowerAll(values);
}
