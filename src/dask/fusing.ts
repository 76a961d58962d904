// Dask takes a millisecond over each task, and moves every result through Python. So a task joins its only
// consumer where that loses no parallelism, or saves moving a large block.
import { lookUp } from "../core/lists.js";
import { KiB, MiB } from "../core/sizes.js";
import { producersOf } from "../graph/order.js";
import type { Resolver, Task } from "../graph/task.js";

const longestChain = 256;
const mostJoined = 4;
const worthJoining = { least: 256 * KiB, most: 16 * MiB };

/** Groups of tasks that each run as one, in order. Only the last of a group has consumers outside it. */
export function fuse(
  tasks: readonly Task[],
  wanted: ReadonlySet<Task>,
  resolver: Resolver,
  mayFuse: (task: Task) => boolean,
): Task[][] {
  const producers = new Map(tasks.map((task) => [task, [...new Set(producersOf(task.inputs, resolver))]]));
  const consumers = new Map<Task, number>();
  for (const own of producers.values())
    for (const task of own) consumers.set(task, (consumers.get(task) ?? 0) + 1);

  const groups = new Map<Task, Task[]>();
  for (const task of tasks) {
    const own = lookUp(producers, task);
    const isLarge = ({ memory }: Task): boolean =>
      memory !== undefined && memory.output >= worthJoining.least && memory.output <= worthJoining.most;
    const joins = (producer: Task): boolean =>
      consumers.get(producer) === 1 &&
      !wanted.has(producer) &&
      mayFuse(producer) &&
      (own.length === 1
        ? lookUp(groups, producer).length < longestChain
        : own.length <= mostJoined && isLarge(producer) && lookUp(groups, producer).length < mostJoined);
    const joined = mayFuse(task) ? own.filter(joins) : [];
    groups.set(task, [...joined.flatMap((producer) => lookUp(groups, producer)), task]);
    for (const producer of joined) groups.delete(producer);
  }
  return [...groups.values()];
}
