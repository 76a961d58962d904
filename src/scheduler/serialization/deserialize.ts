// Deserialises users' values. It always makes new objects, so whoever gets a value may change it without affecting
// another task's copy.
import { types } from "node:util";
import { deserialize } from "node:v8";

import type * as Arrow from "apache-arrow";

import { type Block, readBlock } from "../../core/blocks.js";
import type { TypedArray } from "../../core/dtypes.js";
import { at, isList, lookUp } from "../../core/lists.js";
import { allocateData, ndarray } from "../../core/ndarrays.js";
import { setField } from "../../graph/structure.js";
import type { TaskResult } from "../../graph/task.js";
import { getInstallation, type Reviver } from "../installation.js";
import { deserializeThrow, type SerializedThrow } from "./errors.js";
import {
  isPrimitive,
  type Serialized,
  type SerializedBytes,
  type SerializedFunction,
  type SerializedTree,
  type Special,
} from "./format.js";
import { loaderFor, resolveReference } from "./modules.js";
import { rebuildFunction } from "./rebuild.js";

type ViewConstructor = (new (buffer: ArrayBufferLike, offset: number, length: number) => unknown) & {
  BYTES_PER_ELEMENT?: number;
};

/** Makes an instance of the built-in class `type` over some bytes. */
function viewOver(type: string, { buffer, byteOffset, byteLength }: Uint8Array): unknown {
  if (type.endsWith("ArrayBuffer")) return buffer;
  if (type === "Buffer") return Buffer.from(buffer, byteOffset, byteLength);
  const View = Reflect.get(globalThis, type) as ViewConstructor;
  return new View(buffer, byteOffset, byteLength / (View.BYTES_PER_ELEMENT ?? 1));
}

function contentOf(block: Block): Uint8Array {
  const bytes = allocateData("a task's input", "uint8", block.bytes);
  readBlock(block, bytes);
  return bytes;
}

/** An empty container of the same kind as one in a tree. */
function emptyLike(container: object): object {
  if (isList(container)) return new Array<unknown>(container.length);
  if (types.isMap(container)) return new Map();
  return types.isSet(container) ? new Set() : {};
}

/** Starts the import that a special needs before it can be deserialised, if it needs one. */
function importFor(special: Special): Promise<unknown> | undefined {
  if (special.kind === "arrow") return import("apache-arrow");
  if (special.kind === "lazy") return getInstallation().revivers[special.reviver]?.();
  return special.kind === "reference" ? resolveReference(special.reference) : undefined;
}

/** What a serialised value may refer to outside itself. */
interface DeserializerSources {
  readonly blocks?: readonly Block[];
  /** The values of the task's inputs. */
  readonly inputs?: readonly unknown[];
  /**
   * Is called for each mutable object that a function captures, with its variable and the bytes that it was made from.
   */
  readonly onCapture?: (variable: string, value: object, original?: Uint8Array) => void;
}

/** Deserialises one value, once its imports have been loaded. */
class Deserializer {
  readonly #specials: ReadonlyMap<object, Special>;
  readonly #imported: ReadonlyMap<Special, unknown>;
  readonly #sources: DeserializerSources;
  readonly #values = new Map<object, unknown>();
  readonly #deferred: (() => void)[] = [];
  /** The captured variable whose value is being deserialised, if any. */
  #variable: string | undefined;

  constructor(
    specials: ReadonlyMap<object, Special>,
    imported: ReadonlyMap<Special, unknown>,
    sources: DeserializerSources,
  ) {
    this.#specials = specials;
    this.#imported = imported;
    this.#sources = sources;
  }

  deserializeRoot(tree: unknown): unknown {
    const value = this.#deserialize(tree);
    for (let work = this.#deferred.pop(); work; work = this.#deferred.pop()) work();
    return value;
  }

  #deserialize(tree: unknown): unknown {
    if (isPrimitive(tree)) return tree;
    if (this.#values.has(tree)) return this.#values.get(tree);
    const special = this.#specials.get(tree);
    if (special?.kind === "bare") return this.#fill(tree, special.tree, Object.create(null) as object);
    if (special) return this.#remember(tree, this.#revive(special));
    return this.#fill(tree, tree, emptyLike(tree));
  }

  #remember<T>(node: object, value: T): T {
    this.#values.set(node, value);
    return value;
  }

  #watch<T extends object>(value: T, original?: Uint8Array): T {
    if (this.#variable !== undefined) this.#sources.onCapture?.(this.#variable, value, original);
    return value;
  }

  /** Fills the empty container `value`, which stands for `node`, with the deserialised items of `content`. */
  #fill(node: object, content: object, value: object): object {
    this.#remember(node, value);
    if (isList(content)) {
      content.forEach((item, index) => {
        (value as unknown[])[index] = this.#deserialize(item);
      });
    } else if (types.isMap(content)) {
      const map = value as Map<unknown, unknown>;
      for (const [key, item] of content) map.set(this.#deserialize(key), this.#deserialize(item));
    } else if (types.isSet(content)) {
      for (const item of content) (value as Set<unknown>).add(this.#deserialize(item));
    } else {
      for (const [name, item] of Object.entries(content)) setField(value, name, this.#deserialize(item));
    }
    return this.#watch(value);
  }

  #bytes(bytes: SerializedBytes): Uint8Array {
    if (typeof bytes === "number") return contentOf(at(this.#sources.blocks ?? [], bytes));
    return "shared" in bytes
      ? new Uint8Array(bytes.shared, bytes.offset, bytes.length)
      : this.#watch(new Uint8Array(bytes), bytes);
  }

  #revive(special: Exclude<Special, { kind: "bare" }>): unknown {
    switch (special.kind) {
      case "bytes":
        return viewOver(special.type, this.#bytes(special.bytes));
      case "ndarray":
        return ndarray(this.#deserialize(special.tree) as TypedArray, special.shape);
      case "arrow":
        return (lookUp(this.#imported, special) as typeof Arrow).tableFromIPC(this.#bytes(special.bytes));
      case "url":
        return this.#watch(new URL(special.href));
      case "error":
        return deserializeThrow(special.error as SerializedThrow);
      case "clone":
        return this.#watch(structuredClone(special.value));
      case "lazy":
        return (lookUp(this.#imported, special) as Reviver)(
          (this.#deserialize(special.tree) as [unknown, never])[1],
        );
      case "input":
        return this.#sources.inputs?.[special.index];
      case "function":
        return this.#reviveFunction(special.serialized);
      case "reference":
        return (lookUp(this.#imported, special) as { value: unknown }).value;
      case "loader":
        return loaderFor(special.style, special.url);
      case "instance":
        return special.value;
    }
  }

  /** Rebuilds a function. Its captures are filled in afterwards, since functions may capture each other. */
  #reviveFunction(serialized: SerializedFunction): unknown {
    const { superclass, captures, properties, name } = serialized;
    const { rebuilt, setCaptures } = rebuildFunction(
      serialized,
      superclass === undefined ? undefined : this.#deserialize(captures.get(superclass)),
    );
    const deserializeUnder = (variable: string, tree: unknown): unknown => {
      this.#variable = variable;
      return this.#deserialize(tree);
    };
    this.#deferred.push(() => {
      setCaptures([...captures].map(([variable, tree]) => deserializeUnder(variable, tree)));
      for (const [property, tree] of properties) setField(rebuilt, property, deserializeUnder(name, tree));
      this.#variable = name;
      this.#watch(rebuilt);
    });
    return rebuilt;
  }
}

/** Deserialises a value, synchronously unless it needs a module. The value is boxed, since it may be a thenable. */
export function deserializeValue(
  serialized: Serialized,
  sources: DeserializerSources = {},
): { value: unknown } | Promise<{ value: unknown }> {
  if (isPrimitive(serialized)) return { value: serialized };
  const { tree, specials } =
    "serializedIn" in serialized
      ? (deserialize(contentOf(at(sources.blocks ?? [], serialized.serializedIn))) as SerializedTree)
      : serialized;
  const imported = new Map<Special, unknown>();
  const imports = [...specials.values()].flatMap(
    (special) => importFor(special)?.then((module) => imported.set(special, module)) ?? [],
  );
  const finish = (): { value: unknown } => ({
    value: new Deserializer(specials, imported, sources).deserializeRoot(tree),
  });
  return imports.length === 0 ? finish() : Promise.all(imports).then(finish);
}

/** Deserialises the value of a task's result, as `deserializeValue` does. */
export function deserializeResult({
  value,
  blocks,
}: TaskResult): { value: unknown } | Promise<{ value: unknown }> {
  return deserializeValue(value as Serialized, { blocks });
}
