// The results that one round of a run keeps for the next: those of tasks that must not run again, and for as long as
// they fit, those of tasks that are merely worth keeping. All of them are spilled like any others.
import { range, sum } from "../core/lists.js";
import { GiB } from "../core/sizes.js";
import { type Handle, type Output, releaseAll, type Task } from "../graph/task.js";

/** What is merely worth keeping takes up to this part of the memory limit, besides what the present round adds. */
const shareOfLimit = 1 / 4;

/**
 * A run of this many rounds is a loop, each of whose steps would compute all the earlier ones again. It keeps up to so
 * many bytes of its latest round, even if they have to be spilled.
 */
const loop = { leastRounds: 4, mostBytes: GiB };

const bytesOf = ({ memory }: Task): number => memory?.output ?? Infinity;

export class KeptResults {
  readonly #mostBytes: number;
  readonly #required: Handle[] = [];
  /** The tasks whose results may be dropped, oldest first. */
  #optional: Task[] = [];
  #rounds = 0;

  constructor(memoryLimit: number) {
    this.#mostBytes = memoryLimit * shareOfLimit;
  }

  /**
   * The outputs that a round should keep.
   * @param tasks The round's, each after its inputs. Later ones come first in line, as they stand in for the earlier.
   */
  choose(tasks: readonly Task[]): Output[] {
    this.#rounds++;
    let room = Math.max(this.#mostBytes, this.#rounds >= loop.leastRounds ? loop.mostBytes : 0);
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
    const older = this.#optional.splice(0);
    for (const [place, { task, index }] of outputs.entries()) {
      if (index > 0) continue;
      task.results = handles.slice(place, place + task.outputCount);
      if (task.operation.runsOnce) this.#required.push(...task.results);
      else this.#optional.push(task);
    }
    // No more is dropped than has been added, so a round that only counts leaves the step before it alone.
    const addedBytes = sum(this.#optional.map(bytesOf));
    const olderBytes = sum(older.map(bytesOf));
    let excess = Math.min(olderBytes + addedBytes - this.#mostBytes, addedBytes);
    const staying: Task[] = [];
    for (const task of older) {
      if (excess <= 0) {
        staying.push(task);
        continue;
      }
      excess -= bytesOf(task);
      releaseAll(task.results ?? []);
      delete task.results;
    }
    this.#optional = [...staying, ...this.#optional];
  }

  release(): void {
    releaseAll(this.#required.splice(0));
    for (const { results = [] } of this.#optional.splice(0)) releaseAll(results);
  }
}
