// The order in which a graph's tasks run.
import { topologicalOrderInSteps } from "../core/lists.js";
import { type Steps, withoutPausing } from "../core/steps.js";
import { type Input, isOutput, resolve, type Resolver, type Task } from "./task.js";

/** The tasks that produce some inputs, once for each input. An input that is a handle has none. */
export function producersOf(inputs: readonly Input[], resolver: Resolver): Task[] {
  const tasks: Task[] = [];
  for (const input of inputs) {
    const resolved = resolver(input);
    if (isOutput(resolved)) tasks.push(resolved.task);
  }
  return tasks;
}

/** The tasks that `outputs` need, depth first: finishing one branch before the next holds little data. */
export function orderTasks(outputs: readonly Input[], resolver: Resolver = resolve): Task[] {
  return withoutPausing(orderTasksInSteps(outputs, resolver));
}

/** Does what `orderTasks` does in steps, so that a run can be aborted meanwhile. */
export function orderTasksInSteps(outputs: readonly Input[], resolver: Resolver = resolve): Steps<Task[]> {
  return topologicalOrderInSteps(producersOf(outputs, resolver), (task) =>
    producersOf(task.inputs, resolver),
  );
}
