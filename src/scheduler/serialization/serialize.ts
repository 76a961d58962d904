// Serialises users' values: the arguments and results of their functions, and what those functions capture.
//
// A value becomes a tree of structured-clone data. Whatever cloning would lose or refuse is replaced in the tree by
// an empty marker object, and a map says what each marker stands for. So `{ n: 1, url }` becomes the tree `{ n: 1,
// url: marker }` and the map `marker → { kind: "url", href }`. Shared and cyclic references are preserved.
import { types } from "node:util";
import { serialize } from "node:v8";

import type { Block, BlockScope } from "../../core/blocks.js";
import { bytesOf, dtypeOfData } from "../../core/dtypes.js";
import { kindOf, TilewiseError } from "../../core/errors.js";
import { isList, isPlainObject, product, topologicalOrder } from "../../core/lists.js";
import { checkLayout, copyDense, isDense, isStridedArray, type StridedArray } from "../../core/ndarrays.js";
import { checkAttached } from "../../core/options.js";
import { WeakFloat } from "../../core/scalars.js";
import { KiB } from "../../core/sizes.js";
import { dependenciesOf, describeLazy, Lazy } from "../../graph/lazy.js";
import { blankLike, deepestNesting, nestingError, setField } from "../../graph/structure.js";
import type { TaskResult } from "../../graph/task.js";
import { arrowBytes, isArrowTable } from "./arrow.js";
import { serializeThrow } from "./errors.js";
import { isPrimitive, type SerializedBytes, type SerializedTree, type Special } from "./format.js";

/**
 * Thrown for a value that cannot be serialised. Its message describes the value, and the caller makes the user's error.
 */
export class Unsendable extends Error {}

/** How a `Serializer` treats the values that it meets. */
export interface SerializerRules {
  readonly operation: string;
  /** Where large buffers are copied to. Without it, they stay in the message. */
  readonly blocks?: BlockScope;
  /** The size from which a buffer counts as large. Default: 4 KiB. */
  readonly leastBlockBytes?: number;
  /** The size beyond which the message counts as unsendable. Default: none. */
  readonly mostBytes?: number;
  /** Whether a value that cannot be serialised may be left as it is, since the result stays on this thread. */
  readonly allowsUnsendable?: boolean;
  /** Whether the value will stay in this process. */
  readonly sharesMemory: boolean;
  /** Is asked first about every object and function, and may serialise it in its own way. */
  readonly intercept?: (value: object, serializer: Serializer) => Special | undefined;
  /** Serialises a function that is inside a lazy value. */
  readonly serializeFunction: (value: object, serializer: Serializer) => Special;
}

const defaultLeastBlockBytes = 4 * KiB;
/** A result larger than this is encoded into a block, where it is charged to the budget and can be spilled. */
const largestInlineBytes = 64 * KiB;
/** The size that each value is assumed to add to a message, besides its text or bytes. */
const bytesPerValue = 8;
/** The classes whose instances structured cloning copies faithfully. */
const cloneableClasses = ["Date", "RegExp", "Number", "String", "Boolean", "BigInt"];

/** Whether an object's own class is `name`. An instance of a subclass would lose its methods, so it does not count. */
const isExactly = (value: object, name: string): boolean => kindOf(value) === name;

/** Whether an object whose class is `name` is a Buffer, a DataView or a typed array, and not of a subclass. */
const isBuiltInView = (value: object, name: string): value is ArrayBufferView =>
  ArrayBuffer.isView(value) &&
  (Buffer.isBuffer(value) || Object.prototype.toString.call(value) === `[object ${name}]`);

/**
 * Whether a class is one of the `ndarray` package's. It generates one for each dtype and rank, such as
 * View2dfloat64, and exports none, so only the name can tell.
 */
export const isNdArrayClassName = (name: string): boolean => name.startsWith("View");

const isCloneable = (value: object, name: string): boolean =>
  cloneableClasses.includes(name) &&
  (types.isDate(value) || types.isRegExp(value) || types.isBoxedPrimitive(value));

const isSharedMemory = (special: Special): boolean =>
  special.kind === "bytes" && typeof special.bytes === "object" && "shared" in special.bytes;

/** Serialises one value, and collects the blocks that its large buffers are copied to. */
export class Serializer {
  readonly specials = new Map<object, Special>();
  readonly blocks: Block[] = [];
  /** Describes the first value that could not be serialised, and was left as it is. */
  unsendable: string | undefined;
  /** The approximate size of the message. */
  bytes = 0;

  readonly #rules: SerializerRules;
  /** The tree of each object that has been visited. */
  readonly #trees = new Map<unknown, unknown>();
  /** The work on functions' captures, which is deferred so that a long chain of functions does not count as nesting. */
  readonly #deferred: (() => void)[] = [];
  #depth = 0;
  /** The number of lazy values that enclose the value being serialised. */
  #lazyDepth = 0;

  constructor(rules: SerializerRules) {
    this.#rules = rules;
  }

  /** Serialises a whole value, including all deferred work. */
  serializeRoot(value: unknown): SerializedTree {
    const tree = this.serialize(value);
    for (let work = this.#deferred.pop(); work; work = this.#deferred.pop()) work();
    return { tree, specials: this.specials };
  }

  defer(work: () => void): void {
    this.#deferred.push(work);
  }

  /** Gives the marker that stands for `special` in the tree. */
  mark(special: Special, marker = {}): object {
    this.specials.set(marker, special);
    return marker;
  }

  /** Serialises one part of the value, and gives its tree. */
  serialize(value: unknown): unknown {
    this.#count(typeof value === "string" ? value.length + bytesPerValue : bytesPerValue);
    if (isPrimitive(value)) return value;
    if (this.#trees.has(value)) return this.#trees.get(value);
    this.#depth++;
    if (this.#depth > deepestNesting) throw nestingError(this.#rules.operation);
    try {
      return typeof value === "symbol"
        ? this.mark(this.#leaveUnsendable(value, "a symbol"))
        : this.#serializeObject(value);
    } finally {
      this.#depth--;
    }
  }

  #count(bytes: number): void {
    this.bytes += bytes;
    if (this.bytes > (this.#rules.mostBytes ?? Infinity))
      throw new Unsendable("more data than memoryLimit leaves room to copy to workers");
  }

  #remember<T>(value: object, tree: T): T {
    this.#trees.set(value, tree);
    return tree;
  }

  #serializeObject(value: object): unknown {
    const special =
      this.#lazyDepth > 0 && value instanceof Lazy ? undefined : this.#rules.intercept?.(value, this);
    if (special) return this.#remember(value, this.mark(special));
    if (types.isProxy(value)) return this.mark(this.#leaveUnsendable(value, "a Proxy"));
    if (isList(value) && isExactly(value, "Array")) {
      const list = this.#remember(value, blankLike(this.#rules.operation, value));
      value.forEach((item, index) => {
        list[index] = this.serialize(item);
      });
      return list;
    }
    if (isPlainObject(value)) {
      const fields = {};
      const tree = this.#remember(
        value,
        Object.getPrototypeOf(value) === null ? this.mark({ kind: "bare", tree: fields }) : fields,
      );
      for (const [name, item] of Object.entries(value)) setField(fields, name, this.serialize(item));
      return tree;
    }
    if (types.isMap(value) && isExactly(value, "Map")) {
      const map = this.#remember(value, new Map<unknown, unknown>());
      for (const [key, item] of value) map.set(this.serialize(key), this.serialize(item));
      return map;
    }
    if (types.isSet(value) && isExactly(value, "Set")) {
      const set = this.#remember(value, new Set<unknown>());
      for (const item of value) set.add(this.serialize(item));
      return set;
    }
    const marker = this.#remember(value, {});
    return this.mark(this.#specialFor(value), marker);
  }

  /** Serialises an object that is not a plain container. */
  #specialFor(value: object): Special {
    if (typeof value === "function")
      return this.#lazyDepth > 0
        ? this.#rules.serializeFunction(value, this)
        : this.#leaveUnsendable(value, "a function");
    const name = kindOf(value);
    checkAttached(this.#rules.operation, `the ${name}`, value);
    if (isBuiltInView(value, name)) return this.#serializeBytes(name, value);
    if (types.isAnyArrayBuffer(value)) return this.#serializeBytes(name, new Uint8Array(value));
    if (isStridedArray(value) && isNdArrayClassName(name)) return this.#serializeNdArray(value);
    if (value instanceof URL) return { kind: "url", href: value.href };
    if (value instanceof Lazy) return this.#serializeLazy(value);
    if (value instanceof WeakFloat) return { kind: "lazy", reviver: "float", tree: [[], value.value] };
    if (describeLazy in value) {
      const { reviver, data } = (value as Pick<Lazy, typeof describeLazy>)[describeLazy]();
      return { kind: "lazy", reviver, tree: [[], this.serialize(data)] };
    }
    if (isArrowTable(value)) return { kind: "arrow", bytes: this.#storeBytes(arrowBytes(value)) };
    if (types.isNativeError(value) && !this.#rules.allowsUnsendable)
      return { kind: "error", error: serializeThrow(value) };
    if (isCloneable(value, name)) return { kind: "clone", value: structuredClone(value) };
    const description = types.isPromise(value) ? "a Promise (await it first)" : `an instance of ${name}`;
    return this.#leaveUnsendable(value, description);
  }

  #serializeBytes(type: string, view: ArrayBufferView): Special {
    const { buffer, byteOffset, byteLength } = view;
    if (!types.isSharedArrayBuffer(buffer))
      return { kind: "bytes", type, bytes: this.#storeBytes(bytesOf(view)) };
    if (!this.#rules.sharesMemory)
      throw new Unsendable("a SharedArrayBuffer, which other processes cannot share");
    return { kind: "bytes", type, bytes: { shared: buffer, offset: byteOffset, length: byteLength } };
  }

  /** Copies bytes into a block if they are large, and otherwise into the message. */
  #storeBytes(bytes: Uint8Array): SerializedBytes {
    const { blocks, leastBlockBytes = defaultLeastBlockBytes } = this.#rules;
    if (blocks && bytes.length >= leastBlockBytes) {
      this.blocks.push(blocks.copyOf(bytes));
      return this.blocks.length - 1;
    }
    this.#count(bytes.length);
    return new Uint8Array(bytes);
  }

  /** Serialises only the cells that an ndarray shows, in row-major order. */
  #serializeNdArray(given: StridedArray<unknown>): Special {
    const dtype = dtypeOfData(given.data);
    if (!dtype) return this.#leaveUnsendable(given, "an ndarray that is not over a typed array");
    const array = checkLayout(this.#rules.operation, given as StridedArray);
    const cells = isDense(array)
      ? array.data.subarray(array.offset, array.offset + product(array.shape))
      : copyDense(this.#rules.operation, dtype, array);
    return {
      kind: "ndarray",
      shape: array.shape,
      tree: this.mark(this.#serializeBytes(kindOf(cells), cells)),
    };
  }

  /**
   * Serialises a lazy value after a flat list of its dependencies, since a chain of them may be too long to recurse on.
   */
  #serializeLazy(lazy: Lazy): Special {
    const isNew = (other: Lazy): boolean => other === lazy || !this.#trees.has(other);
    const earlier = topologicalOrder([lazy], (next) => next[dependenciesOf]().filter(isNew)).slice(0, -1);
    this.#lazyDepth++;
    try {
      const before = earlier.map((other) => this.serialize(other));
      const { reviver, data } = lazy[describeLazy]();
      return { kind: "lazy", reviver, tree: [before, this.serialize(data)] };
    } finally {
      this.#lazyDepth--;
    }
  }

  #leaveUnsendable(value: unknown, description: string): Special {
    if (!this.#rules.allowsUnsendable) throw new Unsendable(description);
    this.unsendable ??= description;
    return { kind: "instance", value };
  }
}

/** The user's error for a value that cannot be sent. `role` says what the value is to the task. */
export function unsendableError(task: string, role: string, description: string): TilewiseError {
  return new TilewiseError(
    "UNSENDABLE",
    task,
    `${role} holds ${description}, which cannot be sent between tasks`,
    {
      remedy:
        "Pass plain data, typed arrays or ndarrays instead, or give the tasks that handle it the option local: true.",
    },
  );
}

/** Serialises a value as a task's result. `role` says in an error what the value is. */
export function serializeResult(
  value: unknown,
  role: string,
  rules: SerializerRules & { blocks: BlockScope },
): TaskResult {
  if (isPrimitive(value) && (typeof value !== "string" || value.length < largestInlineBytes))
    return { value, blocks: [] };
  const serializer = new Serializer(rules);
  try {
    const serialized = serializer.serializeRoot(value);
    const { blocks, unsendable } = serializer;
    const sharesMemory = [...serialized.specials.values()].some(isSharedMemory);
    if (serializer.bytes < largestInlineBytes || unsendable !== undefined || sharesMemory)
      return { value: serialized, blocks, unsendable };
    blocks.push(rules.blocks.copyOf(serialize(serialized)));
    return { value: { serializedIn: blocks.length - 1 }, blocks };
  } catch (error) {
    throw error instanceof Unsendable ? unsendableError(rules.operation, role, error.message) : error;
  }
}
