// Turns lazy values of any mix of kinds into one graph. Where a value needs one of another kind it gets a
// placeholder, so however often the kinds alternate, nothing recurses.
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

interface Queue {
  readonly results: Lazy[];
  readonly asArguments: Lazy[];
}

type Run = Omit<LoweringContext, "outputOf" | "pacer">;

class Lowering {
  readonly #context: LoweringContext;
  readonly #lowerers = new Map<LazyKind, Lowerer>();
  readonly #queues = new Map<LazyKind, Queue>();
  readonly #placeholders = new Map<Lazy, Placeholder & { readonly lazy: Lazy }>();
  readonly #answers = new Map<Lazy, Delivery | Lazy | undefined>();

  constructor(run: Run) {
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
    for (let next; (next = maxBy([...this.#queues], ([kind]) => -kind.patience));) {
      this.#queues.delete(next[0]);
      const pending = this.#lower(...next);
      if (pending) await pending;
    }
    const deliveryOf = (lazy: Lazy): Delivery => {
      const answer = this.#answers.get(lazy) as Delivery | Lazy;
      return answer instanceof Lazy ? deliveryOf(answer) : answer;
    };
    return new Map([...this.#answers.keys()].map((lazy) => [lazy, deliveryOf(lazy)]));
  }

  #lowererOf(kind: LazyKind): Lowerer {
    return getOrInsert(this.#lowerers, kind, () => kind.start(this.#context));
  }

  #readAhead(): void {
    // Iterating a set also visits what is added to it meanwhile.
    const values = new Set(this.#answers.keys());
    for (const lazy of values)
      for (const other of this.#lowererOf(lazy[lazyKind]).readAhead?.(lazy) ?? []) values.add(other);
  }

  #queueOf(lazy: Lazy): Queue {
    return getOrInsert(this.#queues, lazy[lazyKind], () => ({ results: [], asArguments: [] }));
  }

  #request(lazy: Lazy): void {
    if (!this.#answers.has(lazy)) this.#queueOf(lazy).results.push(lazy);
    this.#answers.set(lazy, this.#answers.get(lazy));
  }

  #lower(kind: LazyKind, { results, asArguments }: Queue): Promise<void> | undefined {
    // A round may need a value sooner than its turn, and even while it is being lowered.
    const open = asArguments
      .map((lazy) => lookUp(this.#placeholders, lazy))
      .filter(({ resolved }) => !resolved);
    const accept = ({ deliveries, outputs }: Lowered): void => {
      for (const [index, lazy] of results.entries()) this.#answers.set(lazy, at(deliveries, index));
      for (const delivery of deliveries) if (delivery instanceof Lazy) this.#request(delivery);
      for (const [index, placeholder] of open.entries()) placeholder.resolved ??= at(outputs, index);
    };
    const lowered = this.#lowererOf(kind).lower(
      results,
      open.map(({ lazy }) => lazy),
    );
    if (lowered instanceof Promise) return lowered.then(accept);
    accept(lowered);
    return undefined;
  }

  /** Lowers just what a round needs. Other values may depend on that round's outcome. */
  async #lowerBeneath(outputs: readonly Input[]): Promise<void> {
    const seen = new Set<Task>();
    for (const unvisited = [...outputs]; unvisited.length > 0;) {
      const open = new Map<LazyKind, Set<Lazy>>();
      for (let next; (next = unvisited.pop());) {
        const input = follow(next);
        if ("lazy" in input) {
          const lazy = input.lazy as Lazy;
          getOrInsert(open, lazy[lazyKind], () => new Set<Lazy>()).add(lazy);
        } else if (isOutput(input) && !seen.has(input.task)) {
          seen.add(input.task);
          for (const earlier of input.task.inputs) unvisited.push(earlier);
        }
      }
      for (const [kind, lazies] of open) {
        await this.#lower(kind, { results: [], asArguments: [...lazies] });
        for (const lazy of lazies) unvisited.push(lookUp(this.#placeholders, lazy));
      }
    }
  }
}

/**
 * How each of `values` will reach the caller. What functions capture is read at the moment that the
 * caller asks, unless a kind needs a round first.
 */
export function lower(values: Iterable<Lazy>, run: Run): Promise<Map<Lazy, Delivery>> {
  return new Lowering(run).lowerAll(values);
}
