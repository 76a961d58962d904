// Runs single tasks. The tasks of every executor end up here, on whichever thread or process runs them.
import { BlockScope } from "../../core/blocks.js";
import { toTilewiseError } from "../../core/errors.js";
import { getOrInsert } from "../../core/lists.js";
import type { Operation, RunScope, TaskContext, TaskFunction, TaskResult } from "../../graph/task.js";
import { getInstallation } from "../installation.js";

type TaskEnvironment = Omit<TaskContext, "blocks">;

/** What one thread holds for one run: its operations, prepared on first use, and what they share. */
export class RunState implements RunScope {
  readonly #functions = new Map<Operation, TaskFunction>();
  readonly #shared = new Map<string, { close(): void }>();

  readonly #checks: (() => void)[] = [];

  checkAfterTasks(check: () => void): void {
    this.#checks.push(check);
  }

  /** Throws if the results of the tasks run so far must not be accepted. */
  check(): void {
    for (const check of this.#checks) check();
  }

  shared<T extends { close(): void }>(key: string, make: () => T): T {
    return getOrInsert(this.#shared, key, make) as T;
  }

  /** Runs a task. The caller owns the blocks of its results, and all its other blocks are freed. */
  async runTask(
    operation: Operation,
    argument: unknown,
    inputs: readonly TaskResult[],
    environment: TaskEnvironment,
  ): Promise<TaskResult[]> {
    const blocks = new BlockScope();
    try {
      const perform = this.#functions.get(operation) ?? (await this.#prepare(operation));
      const results = await perform(argument, inputs, { ...environment, blocks });
      for (const result of results) for (const block of result.blocks) blocks.disown(block);
      return results;
    } catch (error) {
      throw toTilewiseError(operation.name, error);
    } finally {
      blocks.release();
    }
  }

  close(): void {
    for (const resource of this.#shared.values()) resource.close();
    this.#shared.clear();
    this.#functions.clear();
  }

  async #prepare(operation: Operation): Promise<TaskFunction> {
    if ("perform" in operation) return operation.perform;
    const load = getInstallation().handlers[operation.handler];
    if (!load) throw new Error(`there is no handler named ${operation.handler}`);
    const perform = await (await load())(operation.payload as never, this);
    this.#functions.set(operation, perform);
    return perform;
  }
}
