// Fuses tasks into the groups that Dask runs as one. Dask takes a millisecond over each task, and moves every result
// through Python. So a task is fused with its only consumer where that loses no parallelism, or saves moving a large
// block.
//
// The local scheduler's batches are chosen while it runs, from measured times. These groups must be fixed before the
// graph is submitted, so they depend only on its shape and on declared sizes.
import { lookUp } from "../core/lists.js";
import { KiB, MiB } from "../core/sizes.js";
import { producersOf } from "../graph/order.js";
import type { Resolver, Task } from "../graph/task.js";

/**
 * The most tasks in a linear chain that is fused. A chain has no parallelism to lose, but reports progress only at
 * its end.
 */
const longestChain = 256;
/** Fusing several producers with their consumer runs them one after another, so it is limited to this many. */
const mostFusedProducers = 4;
/** One of several producers is fused only if its result is costly to move, and a few such can be held at once. */
const worthFusingBytes = { least: 256 * KiB, most: 16 * MiB };

const isWorthFusing = ({ memory }: Task): boolean =>
  memory !== undefined && memory.output >= worthFusingBytes.least && memory.output <= worthFusingBytes.most;

/**
 * Divides `tasks`, which are in topological order, into groups. Only the last task of a group is wanted, or has
 * consumers outside it.
 */
export function fuse(
  tasks: readonly Task[],
  wanted: ReadonlySet<Task>,
  resolver: Resolver,
  mayFuse: (task: Task) => boolean,
): Task[][] {
  const producersByTask = new Map(
    tasks.map((task) => [task, [...new Set(producersOf(task.inputs, resolver))]]),
  );
  const consumerCounts = new Map<Task, number>();
  for (const producers of producersByTask.values())
    for (const task of producers) consumerCounts.set(task, (consumerCounts.get(task) ?? 0) + 1);

  // Each group is stored under its last task.
  const groups = new Map<Task, Task[]>();
  for (const task of tasks) {
    const producers = lookUp(producersByTask, task);
    const shouldFuse = (producer: Task): boolean => {
      if (consumerCounts.get(producer) !== 1 || wanted.has(producer) || !mayFuse(producer)) return false;
      const groupSize = lookUp(groups, producer).length;
      if (producers.length === 1) return groupSize < longestChain;
      return (
        producers.length <= mostFusedProducers && isWorthFusing(producer) && groupSize < mostFusedProducers
      );
    };
    const fused = mayFuse(task) ? producers.filter(shouldFuse) : [];
    groups.set(task, [...fused.flatMap((producer) => lookUp(groups, producer)), task]);
    for (const producer of fused) groups.delete(producer);
  }
  return [...groups.values()];
}
