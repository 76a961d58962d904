// Turns lazy values of any mix of kinds into one graph. Where a value needs one of another kind it gets a
// placeholder, so however often the kinds alternate, nothing recurses.
import { at, best, remember } from "../core/lists.js";
import { type Delivery, Lazy, lazyKind, type LazyKind, type Lowerer, type LoweringContext } from "./lazy.js";
import type { Placeholder } from "./task.js";

interface Queue {
  results: Lazy[];
  asArguments: [Lazy, Placeholder][];
}

/**
 * How each of `values` will reach the caller. It runs without a pause unless a kind needs one, so what
 * functions capture is read at the moment that the caller asks.
 */
export async function lower(
  values: Iterable<Lazy>,
  run: Omit<LoweringContext, "outputOf">,
): Promise<Map<Lazy, Delivery>> {
  const queues = new Map<LazyKind, Queue>();
  const queueOf = (lazy: Lazy): Queue =>
    remember(queues, lazy[lazyKind], () => ({ results: [], asArguments: [] }));
  const placeholders = new Map<Lazy, Placeholder>();
  const context: LoweringContext = {
    ...run,
    outputOf: (lazy) =>
      remember(placeholders, lazy, () => {
        const placeholder = { resolved: undefined };
        queueOf(lazy).asArguments.push([lazy, placeholder]);
        return placeholder;
      }),
  };
  const answers = new Map<Lazy, Delivery | Lazy | undefined>();
  const request = (lazy: Lazy): void => {
    if (!answers.has(lazy)) queueOf(lazy).results.push(lazy);
    answers.set(lazy, answers.get(lazy));
  };
  for (const lazy of values) request(lazy);

  const lowerers = new Map<LazyKind, Lowerer>();
  for (let next; (next = best([...queues], ([kind]) => -kind.patience));) {
    const [kind, { results, asArguments }] = next;
    queues.delete(kind);
    const pending = remember(lowerers, kind, () => kind.start(context))(
      results,
      asArguments.map(([lazy]) => lazy),
    );
    const { deliveries, outputs } = pending instanceof Promise ? await pending : pending;
    for (const [index, lazy] of results.entries()) answers.set(lazy, at(deliveries, index));
    for (const delivery of deliveries) if (delivery instanceof Lazy) request(delivery);
    for (const [index, [, placeholder]] of asArguments.entries()) placeholder.resolved = at(outputs, index);
  }
  const deliveryOf = (lazy: Lazy): Delivery => {
    const answer = answers.get(lazy) as Delivery | Lazy;
    return answer instanceof Lazy ? deliveryOf(answer) : answer;
  };
  return new Map([...answers.keys()].map((lazy) => [lazy, deliveryOf(lazy)]));
}
