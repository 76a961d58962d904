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
import { deepestNesting, replaceLazies } from "../graph/structure.js";
import { addTask, type Input, type LocalOperation, type Operation } from "../graph/task.js";
import { place, readCaptures, valueRules } from "../scheduler/serialization/callables.js";
import { Packer, packResult, Unsendable, unsendableError } from "../scheduler/serialization/pack.js";
import { isPrimitive, type Special } from "../scheduler/serialization/packed.js";
import { unpackResult } from "../scheduler/serialization/unpack.js";
import type { CallPayload, Parameter } from "./call.js";
import { type Callee, type Recipe, recipeOf } from "./delayed.js";

type Call = Extract<Recipe, { callee: Callee }>;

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
const deepestSettled = 2;

/** Whether an argument surely holds nothing that the user can still change. Its call has copied its containers. */
function isSettled(given: unknown, depth = 0): boolean {
  if (isPrimitive(given) || given instanceof Lazy) return true;
  if (depth === deepestSettled || !(isList(given) || isPlainObject(given))) return false;
  return Object.values(given).every((item) => isSettled(item, depth + 1));
}

/** What gives a task one of its inputs. */
type Source = Lazy | Input;

/** A call's arguments, ready to travel, and the sources of the inputs that they refer to. */
interface PackedCall {
  readonly parameters: readonly Parameter[];
  readonly sources: readonly Source[];
}

/** Turns one run's delayed values into tasks. */
class DelayedLowerer implements Lowerer {
  readonly #run: LoweringContext;
  readonly #sharesMemory: boolean;
  readonly #outputs = new Map<Lazy, Input>();
  readonly #operations = new Map<Callee, Operation>();
  /** By function, and then by options. */
  readonly #equalOperations = new Map<Callee["callee"], Map<string, Operation>>();
  readonly #uploads = new Map<object, Input>();
  readonly #read = new Set<Call>();
  readonly #packedAhead = new Map<Call, PackedCall>();
  readonly #pureCalls = new Map<string, Input>();
  readonly #numbers = new Map<unknown, number>();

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
      const isToPack = !recipe.parameters.every((given) => isSettled(given)) && !this.#outputs.has(lazy);
      // Remembering a call costs more than looking again at one that has nothing to follow or to pack.
      if (isToPack || recipe.lazies.length > 0) {
        if (this.#read.has(recipe)) continue;
        this.#read.add(recipe);
      }
      if (!this.#operations.has(recipe.callee)) readCaptures(recipe.callee, this.#run);
      if (isToPack) this.#packedAhead.set(recipe, this.#pack(recipe));
      for (const input of recipe.lazies) unread.push(input);
    }
    return others;
  }

  *#lowerInSteps(results: readonly Lazy[], asArguments: readonly Lazy[]): Steps<Lowered> {
    const callsOnly = (lazy: Lazy): boolean => "callee" in recipeOf(lazy) && !this.#outputs.has(lazy);
    const callOf = (lazy: Lazy): Call => recipeOf(lazy) as Call;
    const calls = yield* topologicalOrderInSteps([...results, ...asArguments].filter(callsOnly), (next) =>
      callOf(next).lazies.filter(callsOnly),
    );
    for (const lazy of calls) {
      // A round may have lowered it during a pause.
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
    return { outputs: [this.#outputOf(value)], assemble: async ({ fetch }) => unpackResult(await fetch(0)) };
  }

  /** A function that is wrapped anew for each call still has one operation, so its captures travel once. */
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
    const { callable, staysHere, reason } = place(callee, this.#run);
    return {
      name,
      retries,
      onCallingThread: staysHere,
      reason,
      runsOnce: true,
      handler: "call",
      payload: { name, callable, isLocal, sharesMemory: this.#sharesMemory } satisfies CallPayload,
    };
  }

  #lowerCall(call: Call): Input {
    const make = (): Input => {
      const operation = this.#operationOf(call.callee);
      const { parameters, sources } = this.#packedAhead.get(call) ?? this.#pack(call);
      const inputs = sources.map((source) => (source instanceof Lazy ? this.#outputOf(source) : source));
      return addTask(operation, parameters, inputs);
    };
    const { callee, isPure, isLocal } = call.callee;
    return isPure
      ? getOrInsert(this.#pureCalls, this.#keyOf([callee, isLocal, call.parameters], new Map()), make)
      : make();
  }

  #pack(call: Call): PackedCall {
    const sources: Source[] = [];
    return { parameters: call.parameters.map((given) => this.#parameter(call, given, sources)), sources };
  }

  #parameter({ callee, lazies }: Call, given: unknown, inputs: Source[]): Parameter {
    if (isPrimitive(given)) return given;
    if (given instanceof Lazy) return [inputs.push(given) - 1];
    if (callee.isLocal) {
      const inside = new Map<Lazy, number>();
      if (lazies.length > 0)
        replaceLazies(callee.name, given, (lazy) => getOrInsert(inside, lazy, () => inputs.push(lazy) - 1));
      return { given, inputs: inside.size > 0 ? inside : undefined };
    }
    const rules = valueRules(callee.name, this.#sharesMemory);
    const dependencies = new Set(lazies);
    const intercept = (value: object, packer: Packer): Special | undefined => {
      const input = dependencies.has(value as Lazy) ? (value as Lazy) : this.#uploadUnlessSmall(value);
      return input ? { kind: "input", index: inputs.push(input) - 1 } : rules.intercept?.(value, packer);
    };
    try {
      return new Packer({ ...rules, intercept }).unroll(given);
    } catch (error) {
      throw error instanceof Unsendable ? unsendableError(callee.name, "an argument", error.message) : error;
    }
  }

  readonly #uploading: LocalOperation = {
    name: "argument",
    isUpload: true,
    perform: (value, _inputs, { blocks }) => [
      packResult(value, "an argument", {
        ...valueRules("delayed", this.#sharesMemory),
        blocks,
        leastBlockBytes: tinyBytes,
      }),
    ],
  };

  /** A task that makes a block of a value's bytes. Undefined if the plan is to hold them. */
  #uploadUnlessSmall(value: object): Input | undefined {
    const bytes = sizeOfBytes(value);
    const { copies } = this.#run;
    if (bytes < tinyBytes || (bytes < largeBytes && copies.hasRoomForSmall(bytes))) {
      copies.addArgument(bytes);
      return undefined;
    }
    return getOrInsert(this.#uploads, value, () =>
      addTask(this.#uploading, value, [], { scratch: 0, output: bytes }),
    );
  }

  /** Equal for equal arguments: lists, plain objects and dates by content, and everything else by identity. */
  #keyOf(value: unknown, seen: Map<object, number>, depth = 0): string {
    if (isPrimitive(value))
      return typeof value === "string"
        ? JSON.stringify(value)
        : `${typeof value} ${Object.is(value, -0) ? "-0" : String(value)}`;
    if (types.isDate(value)) return `date ${value.getTime()}`;
    const parts =
      types.isMap(value) || isList(value)
        ? [...value.entries()]
        : isPlainObject(value)
          ? Object.entries(value)
          : undefined;
    if (!parts || depth > deepestNesting) {
      const identity = value instanceof Lazy ? this.#outputOf(value) : value;
      return `#${getOrInsert(this.#numbers, identity, () => this.#numbers.size)}`;
    }
    const container = value;
    if (seen.has(container)) return `^${lookUp(seen, container)}`;
    seen.set(container, seen.size);
    const keys = parts.map(
      (part) => `${this.#keyOf(part[0], seen, depth + 1)}:${this.#keyOf(part[1], seen, depth + 1)}`,
    );
    return `${Object.prototype.toString.call(value)}{${keys.join()}}`;
  }
}

export const delayedKind: LazyKind = { patience: 0, start: (run) => new DelayedLowerer(run) };
