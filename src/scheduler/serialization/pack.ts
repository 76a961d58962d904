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
import { packThrow } from "../error-transfer.js";
import { arrowBytes, isArrowTable } from "./arrow.js";
import { type Bytes, isPrimitive, type Special, type Unrolled } from "./packed.js";

/** Thrown while packing; whoever asked for the packing knows what it means to the user. */
export class Unsendable extends Error {}

export interface PackRules {
  readonly operation: string;
  /** Where large bytes go. Without it they stay in the message. */
  readonly blocks?: BlockScope;
  /** The fewest bytes that are large. Default: 4 KiB. */
  readonly leastBlockBytes?: number;
  /** The size beyond which the message counts as unsendable. Default: none. */
  readonly mostBytes?: number;
  /** Whether what cannot be sent may be kept as it is, since it will stay on this thread. */
  readonly keepsInstances?: boolean;
  /** Whether the value will stay in this process. */
  readonly sharesMemory: boolean;
  /** Has the first say on every object and function. */
  readonly intercept?: (value: object, packer: Packer) => Special | undefined;
  /** Packs the functions inside lazy values. */
  readonly packFunction: (value: object, packer: Packer) => Special;
}

const blockBytes = 4 * KiB;
const serializedBytes = 64 * KiB;

/** Subclasses would lose their methods, so only the built-in classes themselves count. */
const isExactly = (value: object, name: string): boolean => kindOf(value) === name;

export class Packer {
  readonly specials = new Map<object, Special>();
  readonly blocks: Block[] = [];
  /** Names the first thing that was kept as it is. */
  unsendable: string | undefined;
  /** Roughly the size of the message. */
  bytes = 0;

  readonly #rules: PackRules;
  readonly #trees = new Map<unknown, unknown>();
  /** Work on functions, which is put off so that a long chain of helpers does not count as nesting. */
  readonly #later: (() => void)[] = [];
  #depth = 0;
  #lazyDepth = 0;

  constructor(rules: PackRules) {
    this.#rules = rules;
  }

  /** Packs a whole value. */
  unroll(value: unknown): Unrolled {
    const tree = this.pack(value);
    for (let work = this.#later.pop(); work; work = this.#later.pop()) work();
    return { tree, specials: this.specials };
  }

  defer(work: () => void): void {
    this.#later.push(work);
  }

  /** An object of the tree that stands for a special. */
  mark(special: Special, marker = {}): object {
    this.specials.set(marker, special);
    return marker;
  }

  pack(value: unknown): unknown {
    this.#count(typeof value === "string" ? value.length + 8 : 8);
    if (isPrimitive(value)) return value;
    if (this.#trees.has(value)) return this.#trees.get(value);
    if (++this.#depth > deepestNesting) throw nestingError(this.#rules.operation);
    try {
      return typeof value === "symbol" ? this.mark(this.#keep(value, "a symbol")) : this.#packObject(value);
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

  #packObject(value: object): unknown {
    const special =
      this.#lazyDepth > 0 && value instanceof Lazy ? undefined : this.#rules.intercept?.(value, this);
    if (special) return this.#remember(value, this.mark(special));
    if (types.isProxy(value)) return this.mark(this.#keep(value, "a Proxy"));
    if (isList(value) && isExactly(value, "Array")) {
      const list = this.#remember(value, blankLike(this.#rules.operation, value));
      value.forEach((item, index) => (list[index] = this.pack(item)));
      return list;
    }
    if (isPlainObject(value)) {
      const fields = {};
      const tree = this.#remember(
        value,
        Object.getPrototypeOf(value) === null ? this.mark({ kind: "bare", tree: fields }) : fields,
      );
      for (const [name, item] of Object.entries(value)) setField(fields, name, this.pack(item));
      return tree;
    }
    if (types.isMap(value) && isExactly(value, "Map")) {
      const map = this.#remember(value, new Map<unknown, unknown>());
      for (const [key, item] of value) map.set(this.pack(key), this.pack(item));
      return map;
    }
    if (types.isSet(value) && isExactly(value, "Set")) {
      const set = this.#remember(value, new Set<unknown>());
      for (const item of value) set.add(this.pack(item));
      return set;
    }
    const marker = this.#remember(value, {});
    return this.mark(this.#specialFor(value), marker);
  }

  #specialFor(value: object): Special {
    if (typeof value === "function")
      return this.#lazyDepth > 0 ? this.#rules.packFunction(value, this) : this.#keep(value, "a function");
    const name = kindOf(value);
    checkAttached(this.#rules.operation, `the ${name}`, value);
    if (
      ArrayBuffer.isView(value) &&
      (Buffer.isBuffer(value) || Object.prototype.toString.call(value) === `[object ${name}]`)
    )
      return this.#packBytes(name, value);
    if (types.isAnyArrayBuffer(value)) return this.#packBytes(name, new Uint8Array(value));
    if (isStridedArray(value) && name.startsWith("View")) return this.#packNdArray(value);
    if (value instanceof URL) return { kind: "url", href: value.href };
    if (value instanceof Lazy) return this.#packLazy(value);
    if (value instanceof WeakFloat) return { kind: "lazy", reviver: "float", tree: [[], value.value] };
    if (describeLazy in value) {
      const { reviver, data } = (value as Pick<Lazy, typeof describeLazy>)[describeLazy]();
      return { kind: "lazy", reviver, tree: [[], this.pack(data)] };
    }
    if (isArrowTable(value)) return { kind: "arrow", bytes: this.#place(arrowBytes(value)) };
    if (types.isNativeError(value) && !this.#rules.keepsInstances)
      return { kind: "error", error: packThrow(value) };
    if (
      ["Date", "RegExp", "Number", "String", "Boolean", "BigInt"].includes(name) &&
      (types.isDate(value) || types.isRegExp(value) || types.isBoxedPrimitive(value))
    ) {
      return { kind: "clone", value: structuredClone(value) };
    }
    return this.#keep(
      value,
      types.isPromise(value) ? "a Promise (await it first)" : `an instance of ${name}`,
    );
  }

  #packBytes(type: string, view: ArrayBufferView): Special {
    const { buffer, byteOffset, byteLength } = view;
    if (!types.isSharedArrayBuffer(buffer)) return { kind: "bytes", type, bytes: this.#place(bytesOf(view)) };
    if (!this.#rules.sharesMemory)
      throw new Unsendable("a SharedArrayBuffer, which other processes cannot share");
    return { kind: "bytes", type, bytes: { shared: buffer, offset: byteOffset, length: byteLength } };
  }

  #place(bytes: Uint8Array): Bytes {
    const { blocks, leastBlockBytes = blockBytes } = this.#rules;
    if (blocks && bytes.length >= leastBlockBytes) return this.blocks.push(blocks.copyOf(bytes)) - 1;
    this.#count(bytes.length);
    return new Uint8Array(bytes);
  }

  /** Only the cells that it shows travel, in row-major order. */
  #packNdArray(given: StridedArray<unknown>): Special {
    const dtype = dtypeOfData(given.data);
    if (!dtype) return this.#keep(given, "an ndarray that is not over a typed array");
    const array = checkLayout(this.#rules.operation, given as StridedArray);
    const cells = isDense(array)
      ? array.data.subarray(array.offset, array.offset + product(array.shape))
      : copyDense(this.#rules.operation, dtype, array);
    return { kind: "ndarray", shape: array.shape, tree: this.mark(this.#packBytes(kindOf(cells), cells)) };
  }

  /** What a lazy value depends on is packed first, in a flat list, since the chain may be any length. */
  #packLazy(lazy: Lazy): Special {
    const isNew = (other: Lazy): boolean => other === lazy || !this.#trees.has(other);
    const earlier = topologicalOrder([lazy], (next) => next[dependenciesOf]().filter(isNew)).slice(0, -1);
    this.#lazyDepth++;
    try {
      const before = earlier.map((other) => this.pack(other));
      const { reviver, data } = lazy[describeLazy]();
      return { kind: "lazy", reviver, tree: [before, this.pack(data)] };
    } finally {
      this.#lazyDepth--;
    }
  }

  #keep(value: unknown, description: string): Special {
    if (!this.#rules.keepsInstances) throw new Unsendable(description);
    this.unsendable ??= description;
    return { kind: "instance", value };
  }
}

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

/** A value as a task's result. `role` says in an error what the value is. */
export function packResult(
  value: unknown,
  role: string,
  rules: PackRules & { blocks: BlockScope },
): TaskResult {
  if (isPrimitive(value) && (typeof value !== "string" || value.length < serializedBytes))
    return { value, blocks: [] };
  const packer = new Packer(rules);
  try {
    const unrolled = packer.unroll(value);
    const { blocks, unsendable } = packer;
    const isShared = [...unrolled.specials.values()].some(
      (special) => special.kind === "bytes" && typeof special.bytes === "object" && "shared" in special.bytes,
    );
    if (packer.bytes < serializedBytes || unsendable !== undefined || isShared)
      return { value: unrolled, blocks, unsendable };
    return { value: { serializedIn: blocks.push(rules.blocks.copyOf(serialize(unrolled))) - 1 }, blocks };
  } catch (error) {
    throw error instanceof Unsendable ? unsendableError(rules.operation, role, error.message) : error;
  }
}
