// Lowers delayed values: each call becomes one task, whose argument is the call's serialised parameters. A lazy
// value among the parameters becomes an input of the task, and so does a large buffer, by way of an upload task.
import { types } from "node:util";

import {
  getOrInsert,
  isList,
  isPlainObject,
  lookUp,
  product,
  topologicalOrderInSteps,
} from "../core/lists.js";
import { isStridedArray } from "../core/ndarrays.js";
import { KiB } from "../core/sizes.js";
import type { Steps } from "../core/steps.js";
import {
  type Delivery,
  Lazy,
  type LazyKind,
  type Lowered,
  type Lowerer,
  type LoweringContext,
} from "../graph/lazy.js";
import { replaceLazies } from "../graph/structure.js";
import { addTask, type Input, type LocalOperation, type Operation } from "../graph/task.js";
import { placeFunction, readCaptures, valueRules } from "../scheduler/serialization/callables.js";
import { deserializeResult } from "../scheduler/serialization/deserialize.js";
import { isPrimitive, type Special } from "../scheduler/serialization/format.js";
import {
  Serializer,
  serializeResult,
  Unsendable,
  unsendableError,
} from "../scheduler/serialization/serialize.js";
import type { CallParameter, CallPayload } from "./call.js";
import { CallKeys } from "./pure-calls.js";
import { type Callee, type DelayedCall, recipeOf } from "./recipe.js";

/** Arguments this large become blocks, which can be spilled and are copied once for all their tasks. */
const largeBytes = 64 * KiB;
/** Arguments smaller than this take less room in the plan than the task that would make a block of them. */
const tinyBytes = KiB;

/** The bytes that sending a value would copy, if it is a buffer or a view of one. */
function sizeOfBytes(value: object): number {
  if (types.isArrayBuffer(value)) return value.byteLength;
  const isNdArray = isStridedArray(value) && !isPlainObject(value);
  const view = isNdArray ? value.data : value;
  if (!ArrayBuffer.isView(view) || types.isSharedArrayBuffer(view.buffer)) return 0;
  return isNdArray && types.isTypedArray(view)
    ? product(value.shape) * view.BYTES_PER_ELEMENT
    : view.byteLength;
}

/** Containers nested deeper than this are not searched for what may change. */
const deepestSearch = 2;

/** Whether an argument surely holds nothing that the user can still change. Its call has copied its containers. */
function isUnchangeable(given: unknown, depth = 0): boolean {
  if (isPrimitive(given) || given instanceof Lazy) return true;
  if (depth === deepestSearch || !(isList(given) || isPlainObject(given))) return false;
  return Object.values(given).every((item) => isUnchangeable(item, depth + 1));
}

/** The source of one of a task's inputs: a lazy value, or an upload. */
type InputSource = Lazy | Input;

/** A call's serialised parameters, and the sources of the inputs that they refer to. */
interface SerializedCall {
  readonly parameters: readonly CallParameter[];
  readonly sources: readonly InputSource[];
}

/** Adds a source to a call's inputs, and gives its index among them. */
function addSource(sources: InputSource[], source: InputSource): number {
  sources.push(source);
  return sources.length - 1;
}

/** Turns one run's delayed values into tasks. */
class DelayedLowerer implements Lowerer {
  readonly #run: LoweringContext;
  readonly #sharesMemory: boolean;
  readonly #outputs = new Map<Lazy, Input>();
  readonly #operations = new Map<Callee, Operation>();
  /** The same operations by function, and then by options. */
  readonly #equalOperations = new Map<Callee["callee"], Map<string, Operation>>();
  readonly #uploads = new Map<object, Input>();
  readonly #callsReadAhead = new Set<DelayedCall>();
  /** The calls that `readAhead` has serialised. */
  readonly #serializedAhead = new Map<DelayedCall, SerializedCall>();
  readonly #pureCalls = new Map<string, Input>();
  readonly #callKeys = new CallKeys((lazy) => this.#outputOf(lazy));

  constructor(run: LoweringContext) {
    this.#run = run;
    this.#sharesMemory = run.scheduler !== "remote";
  }

  lower(results: readonly Lazy[], asArguments: readonly Lazy[]): Lowered | Promise<Lowered> {
    return this.#run.pacer.run(this.#lowerInSteps(results, asArguments));
  }

  readAhead(value: Lazy): Lazy[] {
    const others: Lazy[] = [];
    const unread = [value];
    for (let lazy = unread.pop(); lazy; lazy = unread.pop()) {
      const recipe = recipeOf(lazy);
      if ("other" in recipe) {
        others.push(recipe.other);
        continue;
      }
      const needsSerializing =
        !recipe.parameters.every((given) => isUnchangeable(given)) && !this.#outputs.has(lazy);
      // Remembering a call costs more than revisiting one that has nothing to follow or to serialise.
      if (needsSerializing || recipe.lazies.length > 0) {
        if (this.#callsReadAhead.has(recipe)) continue;
        this.#callsReadAhead.add(recipe);
      }
      if (!this.#operations.has(recipe.callee)) readCaptures(recipe.callee, this.#run);
      if (needsSerializing) this.#serializedAhead.set(recipe, this.#serializeCall(recipe));
      for (const input of recipe.lazies) unread.push(input);
    }
    return others;
  }

  *#lowerInSteps(results: readonly Lazy[], asArguments: readonly Lazy[]): Steps<Lowered> {
    const isNewCall = (lazy: Lazy): boolean => "callee" in recipeOf(lazy) && !this.#outputs.has(lazy);
    const callOf = (lazy: Lazy): DelayedCall => recipeOf(lazy) as DelayedCall;
    const calls = yield* topologicalOrderInSteps([...results, ...asArguments].filter(isNewCall), (next) =>
      callOf(next).lazies.filter(isNewCall),
    );
    for (const lazy of calls) {
      // A round may have lowered the call during a pause.
      if (!this.#outputs.has(lazy)) this.#outputs.set(lazy, this.#lowerCall(callOf(lazy)));
      yield;
    }
    return {
      deliveries: results.map((lazy) => this.#deliveryOf(lazy)),
      outputs: asArguments.map((lazy) => this.#outputOf(lazy)),
    };
  }

  #outputOf(lazy: Lazy): Input {
    const recipe = recipeOf(lazy);
    return "other" in recipe ? this.#run.outputOf(recipe.other) : lookUp(this.#outputs, lazy);
  }

  #deliveryOf(value: Lazy): Delivery | Lazy {
    const recipe = recipeOf(value);
    if ("other" in recipe) return recipe.other;
    return {
      outputs: [this.#outputOf(value)],
      assemble: async ({ fetch }) => deserializeResult(await fetch(0)),
    };
  }

  /**
   * The operation of a function. One that is wrapped anew for each call still has only one, so its captures are
   * sent once.
   */
  #operationOf(callee: Callee): Operation {
    return getOrInsert(this.#operations, callee, () =>
      getOrInsert(
        getOrInsert(this.#equalOperations, callee.callee, () => new Map<string, Operation>()),
        `${callee.retries} ${callee.isLocal} ${callee.name}`,
        () => this.#makeOperation(callee),
      ),
    );
  }

  #makeOperation(callee: Callee): Operation {
    const { name, retries, isLocal } = callee;
    const { callable, onCallingThread, reason } = placeFunction(callee, this.#run);
    return {
      name,
      retries,
      onCallingThread,
      reason,
      runsOnce: true,
      handler: "call",
      payload: { name, callable, isLocal, sharesMemory: this.#sharesMemory } satisfies CallPayload,
    };
  }

  #lowerCall(call: DelayedCall): Input {
    const make = (): Input => {
      const operation = this.#operationOf(call.callee);
      const { parameters, sources } = this.#serializedAhead.get(call) ?? this.#serializeCall(call);
      const inputs = sources.map((source) => (source instanceof Lazy ? this.#outputOf(source) : source));
      return addTask(operation, parameters, inputs);
    };
    return call.callee.isPure ? getOrInsert(this.#pureCalls, this.#callKeys.keyOf(call), make) : make();
  }

  #serializeCall(call: DelayedCall): SerializedCall {
    const sources: InputSource[] = [];
    return {
      parameters: call.parameters.map((given) => this.#serializeParameter(call, given, sources)),
      sources,
    };
  }

  #serializeParameter(
    { callee, lazies }: DelayedCall,
    given: unknown,
    sources: InputSource[],
  ): CallParameter {
    if (isPrimitive(given)) return given;
    if (given instanceof Lazy) return [addSource(sources, given)];
    if (callee.isLocal) {
      const inside = new Map<Lazy, number>();
      if (lazies.length > 0)
        replaceLazies(callee.name, given, (lazy) =>
          getOrInsert(inside, lazy, () => addSource(sources, lazy)),
        );
      return { given, inputs: inside.size > 0 ? inside : undefined };
    }
    const rules = valueRules(callee.name, this.#sharesMemory);
    const dependencies = new Set(lazies);
    const intercept = (value: object, serializer: Serializer): Special | undefined => {
      const input = dependencies.has(value as Lazy) ? (value as Lazy) : this.#uploadUnlessSmall(value);
      return input
        ? { kind: "input", index: addSource(sources, input) }
        : rules.intercept?.(value, serializer);
    };
    try {
      return new Serializer({ ...rules, intercept }).serializeRoot(given);
    } catch (error) {
      throw error instanceof Unsendable ? unsendableError(callee.name, "an argument", error.message) : error;
    }
  }

  readonly #uploadOperation: LocalOperation = {
    name: "argument",
    isUpload: true,
    perform: (value, _inputs, { blocks }) => [
      serializeResult(value, "an argument", {
        ...valueRules("delayed", this.#sharesMemory),
        blocks,
        leastBlockBytes: tinyBytes,
      }),
    ],
  };

  /** Gives the task that copies a value's bytes into a block, or undefined if the plan is to hold them. */
  #uploadUnlessSmall(value: object): Input | undefined {
    const bytes = sizeOfBytes(value);
    const { copies } = this.#run;
    if (bytes < tinyBytes || (bytes < largeBytes && copies.hasRoomForSmall(bytes))) {
      copies.addArgument(bytes);
      return undefined;
    }
    return getOrInsert(this.#uploads, value, () =>
      addTask(this.#uploadOperation, value, [], { scratch: 0, output: bytes }),
    );
  }
}

export const delayedKind: LazyKind = { priority: 0, start: (run) => new DelayedLowerer(run) };
