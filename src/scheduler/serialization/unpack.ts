// Unpacking always makes new objects, so whoever gets a value may change it without harming anyone else's.
import { types } from "node:util";
import { deserialize } from "node:v8";

import type * as Arrow from "apache-arrow";

import { type Block, readBlock } from "../../core/blocks.js";
import type { TypedArray } from "../../core/dtypes.js";
import { at, isList, lookUp } from "../../core/lists.js";
import { allocateData, ndarray } from "../../core/ndarrays.js";
import { setField } from "../../graph/structure.js";
import type { TaskResult } from "../../graph/task.js";
import { type PackedThrow, unpackThrow } from "../error-transfer.js";
import { installation, type Reviver } from "../installation.js";
import { loaderFor, resolveReference } from "./modules.js";
import {
  type Bytes,
  isPrimitive,
  type Packed,
  type PackedFunction,
  type Special,
  type Unrolled,
} from "./packed.js";
import { rebuildFunction } from "./rebuild.js";

type ViewConstructor = (new (buffer: ArrayBufferLike, offset: number, length: number) => unknown) & {
  BYTES_PER_ELEMENT?: number;
};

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

/** What a special needs that takes an import, if anything. */
function importFor(special: Special): Promise<unknown> | undefined {
  if (special.kind === "arrow") return import("apache-arrow");
  if (special.kind === "lazy") return installation().revivers[special.reviver]?.();
  return special.kind === "reference" ? resolveReference(special.reference) : undefined;
}

export interface UnpackSources {
  readonly blocks?: readonly Block[];
  /** The values of the task's inputs. */
  readonly inputs?: readonly unknown[];
  /** Hears of each mutable object that a function captures, with the variable and the bytes it was made from. */
  readonly onCapture?: (variable: string, value: object, original?: Uint8Array) => void;
}

class Unpacker {
  readonly #specials: ReadonlyMap<object, Special>;
  readonly #imported: ReadonlyMap<Special, unknown>;
  readonly #sources: UnpackSources;
  readonly #values = new Map<object, unknown>();
  readonly #later: (() => void)[] = [];
  #variable: string | undefined;

  constructor(
    specials: ReadonlyMap<object, Special>,
    imported: ReadonlyMap<Special, unknown>,
    sources: UnpackSources,
  ) {
    this.#specials = specials;
    this.#imported = imported;
    this.#sources = sources;
  }

  unpackAll(tree: unknown): unknown {
    const value = this.#unpack(tree);
    for (let work = this.#later.pop(); work; work = this.#later.pop()) work();
    return value;
  }

  #unpack(tree: unknown): unknown {
    if (isPrimitive(tree)) return tree;
    const node = tree;
    if (this.#values.has(node)) return this.#values.get(node);
    const special = this.#specials.get(node);
    if (special?.kind === "bare") return this.#fill(node, special.tree, Object.create(null) as object);
    if (special) return this.#remember(node, this.#revive(special));
    return this.#fill(
      node,
      node,
      isList(node)
        ? new Array<unknown>(node.length)
        : types.isMap(node)
          ? new Map()
          : types.isSet(node)
            ? new Set()
            : {},
    );
  }

  #remember<T>(node: object, value: T): T {
    this.#values.set(node, value);
    return value;
  }

  #watch<T extends object>(value: T, original?: Uint8Array): T {
    if (this.#variable !== undefined) this.#sources.onCapture?.(this.#variable, value, original);
    return value;
  }

  #fill(node: object, content: object, value: object): object {
    this.#remember(node, value);
    if (isList(content)) content.forEach((item, index) => ((value as unknown[])[index] = this.#unpack(item)));
    else if (types.isMap(content))
      for (const [key, item] of content)
        (value as Map<unknown, unknown>).set(this.#unpack(key), this.#unpack(item));
    else if (types.isSet(content))
      for (const item of content) (value as Set<unknown>).add(this.#unpack(item));
    else for (const [name, item] of Object.entries(content)) setField(value, name, this.#unpack(item));
    return this.#watch(value);
  }

  #bytes(bytes: Bytes): Uint8Array {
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
        return ndarray(this.#unpack(special.tree) as TypedArray, special.shape);
      case "arrow":
        return (lookUp(this.#imported, special) as typeof Arrow).tableFromIPC(this.#bytes(special.bytes));
      case "url":
        return this.#watch(new URL(special.href));
      case "error":
        return unpackThrow(special.error as PackedThrow);
      case "clone":
        return this.#watch(structuredClone(special.value));
      case "lazy":
        return (lookUp(this.#imported, special) as Reviver)(
          (this.#unpack(special.tree) as [unknown, never])[1],
        );
      case "input":
        return this.#sources.inputs?.[special.index];
      case "function":
        return this.#reviveFunction(special.packed);
      case "reference":
        return (lookUp(this.#imported, special) as { value: unknown }).value;
      case "loader":
        return loaderFor(special.style, special.url);
      case "instance":
        return special.value;
    }
  }

  /** Captures are filled in afterwards, since functions may capture each other. */
  #reviveFunction(packed: PackedFunction): unknown {
    const { superclass, captures, properties, name } = packed;
    const { made, capture } = rebuildFunction(
      packed,
      superclass === undefined ? undefined : this.#unpack(captures.get(superclass)),
    );
    const under = (variable: string, tree: unknown): unknown => {
      this.#variable = variable;
      return this.#unpack(tree);
    };
    this.#later.push(() => {
      capture([...captures].map(([variable, tree]) => under(variable, tree)));
      for (const [property, tree] of properties) setField(made, property, under(name, tree));
      this.#variable = name;
      this.#watch(made);
    });
    return made;
  }
}

/** Synchronous unless the value needs a module. The value is boxed, since it may itself be a thenable. */
export function unpack(
  packed: Packed,
  sources: UnpackSources = {},
): { value: unknown } | Promise<{ value: unknown }> {
  if (isPrimitive(packed)) return { value: packed };
  const { tree, specials } =
    "serializedIn" in packed
      ? (deserialize(contentOf(at(sources.blocks ?? [], packed.serializedIn))) as Unrolled)
      : packed;
  const imported = new Map<Special, unknown>();
  const imports = [...specials.values()].flatMap(
    (special) => importFor(special)?.then((module) => imported.set(special, module)) ?? [],
  );
  const finish = (): { value: unknown } => ({
    value: new Unpacker(specials, imported, sources).unpackAll(tree),
  });
  return imports.length === 0 ? finish() : Promise.all(imports).then(finish);
}

export function unpackResult({
  value,
  blocks,
}: TaskResult): { value: unknown } | Promise<{ value: unknown }> {
  return unpack(value as Packed, { blocks });
}
