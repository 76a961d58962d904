import { inputsFirst } from "../core/lists.js";
import { type Input, isOutput, resolve, type Task } from "./task.js";

function producersOf(inputs: readonly Input[]): Task[] {
  const tasks: Task[] = [];
  for (const input of inputs) {
    const resolved = resolve(input);
    if (isOutput(resolved)) tasks.push(resolved.task);
  }
  return tasks;
}

/** The tasks that `outputs` need, depth first: finishing one branch before the next holds little data. */
export function orderTasks(outputs: readonly Input[]): Task[] {
  return inputsFirst(producersOf(outputs), (task) => producersOf(task.inputs));
}
