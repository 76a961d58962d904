import { inputsFirst } from "../core/lists.js";
import { type Input, isOutput, resolve, type Resolver, type Task } from "./task.js";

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
  return inputsFirst(producersOf(outputs, resolver), (task) => producersOf(task.inputs, resolver));
}
