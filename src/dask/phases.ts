// Divides a graph into phases that alternate between the calling thread and the cluster, since some tasks can run
// only on the calling thread. Most graphs have three at most: uploading data that is in memory (phase 0), all the
// work (phase 1), and collecting the results (phase 2).
import { at, getOrInsert, largest, lookUp } from "../core/lists.js";
import { producersOf } from "../graph/order.js";
import {
  type Handle,
  type Input,
  isOutput,
  type Output,
  resolve,
  type Resolver,
  runsOnCallingThread,
  type Task,
} from "../graph/task.js";

/** Even phases run on the calling thread, and odd ones on the cluster. */
export const isLocalPhase = (phase: number): boolean => phase % 2 === 0;

/** Gives each task the first phase of its own side that is not before any of its producers' phases. */
function assignPhases(tasks: readonly Task[]): Map<Task, number> {
  const phases = new Map<Task, number>();
  for (const task of tasks) {
    const earliest = largest(producersOf(task.inputs, resolve).map((producer) => lookUp(phases, producer)));
    phases.set(
      task,
      isLocalPhase(earliest) === runsOnCallingThread(task.operation) ? earliest : earliest + 1,
    );
  }
  return phases;
}

/** A result that is needed outside the phase that computes it, or that comes from outside the graph. */
interface BoundaryResult {
  /** The handle to the result, once it exists. */
  handle: Handle | undefined;
  /** The last phase that takes the result. It is infinite for one that the caller wants. */
  lastPhase: number;
}

/** The phases of one graph, and the results that pass between them. */
export class Phases {
  readonly #operation: string;
  /** By task and then output. A handle from outside the graph has one entry. */
  readonly #boundaryResults = new Map<Task | Handle, BoundaryResult[]>();
  readonly #outputsByPhase = new Map<number, Output[]>();
  readonly #lastUsesByPhase = new Map<number, BoundaryResult[]>();

  constructor(operation: string) {
    this.#operation = operation;
  }

  /**
   * Divides `tasks`, which are in topological order, and shares the handles that they take. `release` must follow,
   * even if this throws.
   */
  divide(tasks: readonly Task[], outputs: readonly Input[]): void {
    const phases = assignPhases(tasks);
    for (const task of tasks)
      for (const input of task.inputs) this.#addUse(input, lookUp(phases, task), phases);
    for (const output of outputs) this.#addUse(output, Infinity, phases);
    for (const result of [...this.#boundaryResults.values()].flat())
      getOrInsert(this.#lastUsesByPhase, result.lastPhase, () => []).push(result);
  }

  /** The phases in order, each with the outputs that it must compute for later phases or for the caller. */
  inOrder(): [phase: number, outputs: Output[]][] {
    return [...this.#outputsByPhase].sort(([first], [second]) => first - second);
  }

  /** Resolves an output of a finished phase to its handle, so that its task does not run again. */
  readonly resolver: Resolver = (input) => {
    const source = resolve(input);
    return this.#boundaryResultOf(source)?.handle ?? source;
  };

  /** Takes ownership of the handles to a phase's outputs, and releases the results that no later phase needs. */
  finish(phase: number, handles: readonly Handle[]): void {
    for (const [index, output] of lookUp(this.#outputsByPhase, phase).entries())
      at(lookUp(this.#boundaryResults, output.task), output.index).handle = at(handles, index);
    for (const { handle } of this.#lastUsesByPhase.get(phase) ?? []) handle?.release();
  }

  release(): void {
    for (const { handle } of [...this.#boundaryResults.values()].flat()) handle?.release();
  }

  #boundaryResultOf(source: Output | Handle): BoundaryResult | undefined {
    if (isOutput(source)) return this.#boundaryResults.get(source.task)?.[source.index];
    return this.#boundaryResults.get(source)?.[0];
  }

  #addUse(input: Input, phase: number, phases: ReadonlyMap<Task, number>): void {
    const source = resolve(input);
    if (isOutput(source) && phases.get(source.task) === phase) return;
    const known = this.#boundaryResultOf(source);
    if (known) {
      known.lastPhase = Math.max(known.lastPhase, phase);
    } else if (isOutput(source)) {
      getOrInsert(this.#boundaryResults, source.task, () => [])[source.index] = {
        handle: undefined,
        lastPhase: phase,
      };
      getOrInsert(this.#outputsByPhase, lookUp(phases, source.task), () => []).push(source);
    } else {
      this.#boundaryResults.set(source, [{ handle: source.share(this.#operation), lastPhase: phase }]);
    }
  }
}
