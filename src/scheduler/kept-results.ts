// The results that one round of a run keeps for the next: those of tasks that must not run again, and for as long as
// they fit, those of tasks that are merely worth keeping. All of them are spilled like any others.
import { range, sum } from "../core/lists.js";
import { type Handle, type Output, releaseAll, type Task } from "../graph/task.js";

/** What is merely worth keeping takes up to this part of the memory limit, besides what the present round adds. */
const shareOfLimit = 1 / 4;

const bytesOf = ({ memory }: Task): number => memory?.output ?? Infinity;

export class KeptResults {
  readonly #mostBytes: number;
  readonly #required: Handle[] = [];
  /** The tasks whose results may be dropped, oldest first. */
  readonly #optional: Task[] = [];

  constructor(memoryLimit: number) {
    this.#mostBytes = memoryLimit * shareOfLimit;
  }

  /**
   * The outputs that a round should keep.
   * @param tasks The round's, each after its inputs. Later ones come first in line, as they stand in for the earlier.
   */
  choose(tasks: readonly Task[]): Output[] {
    let room = this.#mostBytes;
    const chosen = tasks.filter(({ operation }) => operation.runsOnce);
    for (const task of tasks.toReversed()) {
      if (!task.isWorthKeeping || task.operation.runsOnce || bytesOf(task) > room) continue;
      room -= bytesOf(task);
      chosen.push(task);
    }
    return chosen.flatMap((task) => range(task.outputCount).map((index) => ({ task, index })));
  }

  /** Takes the handles of the outputs that `choose` gave, and drops older results to make room. */
  keep(outputs: readonly Output[], handles: readonly Handle[]): void {
    for (const [place, { task, index }] of outputs.entries()) {
      if (index > 0) continue;
      task.results = handles.slice(place, place + task.outputCount);
      if (task.operation.runsOnce) this.#required.push(...task.results);
      else this.#optional.push(task);
    }
    let excess = sum(this.#optional.map(bytesOf)) - this.#mostBytes;
    let dropped = 0;
    for (const task of this.#optional) {
      if (excess <= 0) break;
      excess -= bytesOf(task);
      dropped++;
    }
    for (const task of this.#optional.splice(0, dropped)) {
      releaseAll(task.results ?? []);
      delete task.results;
    }
  }

  release(): void {
    releaseAll(this.#required.splice(0));
    for (const { results = [] } of this.#optional.splice(0)) releaseAll(results);
  }
}
