// The handler of the tasks that call a user's function.
import { noteGarbage } from "../core/garbage.js";
import { at, isList, sum } from "../core/lists.js";
import type { Lazy } from "../graph/lazy.js";
import { replaceLazies } from "../graph/structure.js";
import type { RunScope, TaskContext, TaskFunction, TaskResult } from "../graph/task.js";
import { type Callable, prepareCall, valueRules } from "../scheduler/serialization/callables.js";
import { deserializeResult, deserializeValue } from "../scheduler/serialization/deserialize.js";
import { isPrimitive, type Serialized } from "../scheduler/serialization/format.js";
import { serializeResult, unsendableError } from "../scheduler/serialization/serialize.js";

/** The payload of an operation that calls a user's function. */
export interface CallPayload {
  readonly name: string;
  readonly callable: Callable;
  /** Whether the user asked for the function to run on the calling thread, where it may handle any object. */
  readonly isLocal: boolean;
  readonly sharesMemory: boolean;
}

/** A parameter of a local task, as the user gave it, and the input that stands for each lazy value in it. */
interface LocalParameter {
  readonly given: unknown;
  readonly inputs: ReadonlyMap<Lazy, number> | undefined;
}

/** One parameter in a task's argument: a serialised value, `[n]` for the task's nth input, or a local parameter. */
export type CallParameter = Serialized | readonly [input: number] | LocalParameter;

const bytesIn = (results: readonly TaskResult[]): number =>
  sum(results.map(({ blocks }) => sum(blocks.map(({ bytes }) => bytes))));

function substituteInputs(
  name: string,
  { given, inputs }: LocalParameter,
  values: readonly unknown[],
): unknown {
  return inputs ? replaceLazies(name, given, (lazy) => values[inputs.get(lazy) ?? -1]) : given;
}

/** Deserialises the parameters of one call, with the task's inputs in the places of lazy values. */
async function parametersFrom(
  name: string,
  given: readonly CallParameter[],
  results: readonly TaskResult[],
): Promise<unknown[]> {
  const inputs: unknown[] = [];
  for (const result of results)
    inputs.push(isPrimitive(result.value) ? result.value : (await deserializeResult(result)).value);
  const parameters: unknown[] = [];
  for (const parameter of given) {
    if (isPrimitive(parameter)) parameters.push(parameter);
    else if (isList(parameter)) parameters.push(inputs[at(parameter, 0)]);
    else if ("given" in parameter) parameters.push(substituteInputs(name, parameter, inputs));
    else parameters.push((await deserializeValue(parameter, { inputs })).value);
  }
  return parameters;
}

/** Prepares the function that performs a delayed function's tasks. */
export async function call(
  { name, callable, isLocal, sharesMemory }: CallPayload,
  scope: RunScope,
): Promise<TaskFunction> {
  const invoke = await prepareCall(name, callable, scope);
  // This is a separate function so that nothing refers to the values once it has returned, and they can be collected.
  const perform = async (
    argument: unknown,
    inputs: readonly TaskResult[],
    { blocks }: TaskContext,
  ): Promise<TaskResult> => {
    const rules = { ...valueRules(name, sharesMemory), blocks, allowsUnsendable: isLocal };
    return invoke(await parametersFrom(name, argument as readonly CallParameter[], inputs), (returned) =>
      serializeResult(returned, "the result", rules),
    );
  };
  return async (argument, inputs, context) => {
    const unsendable = isLocal
      ? undefined
      : inputs.find((input) => input.unsendable !== undefined)?.unsendable;
    if (unsendable !== undefined) throw unsendableError(name, "an argument", unsendable);
    const result = await perform(argument, inputs, context);
    noteGarbage(bytesIn([...inputs, result]));
    return [result];
  };
}
