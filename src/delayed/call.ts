// The task that calls a user's function.
import { noteGarbage } from "../core/garbage.js";
import { at, isList, sum } from "../core/lists.js";
import type { Lazy } from "../graph/lazy.js";
import { replaceLazies } from "../graph/structure.js";
import type { RunScope, TaskContext, TaskFunction, TaskResult } from "../graph/task.js";
import { type Callable, prepareCall, valueRules } from "../scheduler/serialization/callables.js";
import { packResult, unsendableError } from "../scheduler/serialization/pack.js";
import { isPrimitive, type Packed } from "../scheduler/serialization/packed.js";
import { unpack, unpackResult } from "../scheduler/serialization/unpack.js";

export interface CallPayload {
  readonly name: string;
  readonly callable: Callable;
  /** Whether the user asked for it to stay on the calling thread, where it may handle any object. */
  readonly isLocal: boolean;
  readonly sharesMemory: boolean;
}

/** A parameter of a local task, as the user gave it, and the input that stands for each lazy value in it. */
export interface Unpacked {
  readonly given: unknown;
  readonly inputs: ReadonlyMap<Lazy, number> | undefined;
}

/** `[n]` is the task's nth input. */
export type Parameter = Packed | readonly [input: number] | Unpacked;

const bytesIn = (results: readonly TaskResult[]): number =>
  sum(results.map(({ blocks }) => sum(blocks.map(({ bytes }) => bytes))));

async function parametersFrom(
  name: string,
  given: readonly Parameter[],
  results: readonly TaskResult[],
): Promise<unknown[]> {
  const inputs: unknown[] = [];
  for (const result of results)
    inputs.push(isPrimitive(result.value) ? result.value : (await unpackResult(result)).value);
  const parameters: unknown[] = [];
  for (const parameter of given) {
    if (isPrimitive(parameter)) parameters.push(parameter);
    else if (isList(parameter)) parameters.push(inputs[at(parameter, 0)]);
    else if (!("given" in parameter)) parameters.push((await unpack(parameter, { inputs })).value);
    else
      parameters.push(
        parameter.inputs
          ? replaceLazies(name, parameter.given, (lazy) => inputs[parameter.inputs?.get(lazy) ?? -1])
          : parameter.given,
      );
  }
  return parameters;
}

export async function call(
  { name, callable, isLocal, sharesMemory }: CallPayload,
  scope: RunScope,
): Promise<TaskFunction> {
  const invoke = await prepareCall(name, callable, scope);
  // A function of its own, so that nothing refers to the values once it has returned.
  const perform = async (
    argument: unknown,
    inputs: readonly TaskResult[],
    { blocks }: TaskContext,
  ): Promise<TaskResult> => {
    const rules = { ...valueRules(name, sharesMemory), blocks, keepsInstances: isLocal };
    return invoke(await parametersFrom(name, argument as readonly Parameter[], inputs), (returned) =>
      packResult(returned, "the result", rules),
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
