// Which of a graph's first tasks go to a worker together, before any task has been timed.
import { expect, test } from "vitest";

import { withoutPausing } from "../../src/core/steps.js";
import { addTask, resolve } from "../../src/graph/task.js";
import { takeBatch } from "../../src/scheduler/local/batching.js";
import { Estimates } from "../../src/scheduler/local/estimates.js";
import { Frontier } from "../../src/scheduler/local/frontier.js";

/** The size of the first batch of a graph in which one task merges the results of `leaves` others. */
function firstBatchSize(leaves: number, isTiny: boolean, output = 8): number {
  const operation = { name: "sum", handler: "fused", payload: undefined, isTiny };
  const memory = { scratch: 8, output };
  const inputs = Array.from({ length: leaves }, () => addTask(operation, undefined, [], memory));
  const frontier = new Frontier();
  withoutPausing(
    frontier.add("test", [addTask(operation, undefined, inputs, memory)], resolve, () => undefined),
  );
  return takeBatch(frontier.ready, new Estimates(2 ** 30), { workers: 2, idleWorkers: 2 }, 2 ** 30).tasks
    .length;
}

test("a few tiny tasks go to one worker, with their consumer", () => {
  expect(firstBatchSize(4, true)).toBe(5);
});

test("many tiny tasks are shared among the workers", () => {
  expect(firstBatchSize(100, true)).toBe(25);
});

test("the consumers of one small result are left for all the workers to share", () => {
  const memory = { scratch: 8, output: 8 };
  const operation = { name: "divide", handler: "fused", payload: undefined };
  const total = addTask({ ...operation, name: "total", isTiny: true }, undefined, [], memory);
  const frontier = new Frontier();
  const consumers = Array.from({ length: 8 }, () => addTask(operation, undefined, [total], memory));
  withoutPausing(frontier.add("test", consumers, resolve, () => undefined));
  const estimates = new Estimates(2 ** 30);
  estimates.learn(frontier.ready[0].consumers[0], 0.5);
  const take = (idleWorkers: number) =>
    takeBatch(frontier.ready, estimates, { workers: 2, idleWorkers }, 2 ** 30);

  const first = take(2);
  expect(first.tasks).toHaveLength(1);
  frontier.finishBatch(first.states, 1);
  expect([take(2).tasks.length, take(1).tasks.length]).toEqual([4, 4]);
});

test("a batch holds few large results", () => {
  expect(firstBatchSize(100, true, 4 * 2 ** 20)).toBe(2);
});

test("a task of unknown length goes alone", () => {
  expect(firstBatchSize(4, false)).toBe(1);
});
