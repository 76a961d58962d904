// Turns lazy values of any mix of kinds into one graph. Where a value needs one of another kind it gets a
// placeholder, so however often the kinds alternate, nothing recurses.
import { at, best, remember } from "../core/lists.js";
import {
  type Delivery,
  type Lazy,
  lazyKind,
  type LazyKind,
  type Lowerer,
  type LoweringContext,
} from "./lazy.js";
import type { Placeholder } from "./task.js";

interface Queue {
  results: Lazy[];
  asArguments: [Lazy, Placeholder][];
}

/** How each of `values` will reach the caller. */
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
  for (const lazy of values) queueOf(lazy).results.push(lazy);

  const lowerers = new Map<LazyKind, Lowerer>();
  const deliveries = new Map<Lazy, Delivery>();
  for (;;) {
    const next = best([...queues], ([kind]) => -kind.patience);
    if (!next) return deliveries;
    const [kind, { results, asArguments }] = next;
    queues.delete(kind);
    const lowerer = remember(lowerers, kind, () => kind.start(context));
    const lowered = await lowerer(
      results,
      asArguments.map(([lazy]) => lazy),
    );
    for (const [index, lazy] of results.entries()) deliveries.set(lazy, at(lowered.deliveries, index));
    for (const [index, [, placeholder]] of asArguments.entries())
      placeholder.resolved = at(lowered.outputs, index);
  }
}
