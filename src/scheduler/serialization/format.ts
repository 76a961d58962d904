// The serialised form of users' values: structured-clone data, whatever kinds the values were.

/** A buffer's content: bytes in the message, the index of one of the result's blocks, or a range of shared memory. */
export type SerializedBytes =
  | Uint8Array
  | number
  | { readonly shared: SharedArrayBuffer; readonly offset: number; readonly length: number };

/** A function as its source and the values that it captures. */
export interface SerializedFunction {
  /** An expression that gives the function. */
  readonly source: string;
  readonly name: string;
  /** The position at which the function was written, for stack traces and relative imports. */
  readonly url: string;
  readonly line: number;
  readonly column: number;
  /** The tree of each variable that the function captures. */
  readonly captures: Map<string, unknown>;
  /** The tree of each of the function's own properties. */
  readonly properties: Map<string, unknown>;
  /** The capture that must have its value before the source is evaluated. */
  readonly superclass: string | undefined;
}

/** A value that a worker can load for itself, by a path of names in a module. The module "" is the global object. */
export interface Reference {
  readonly module: string;
  readonly path: readonly string[];
  /** Whether the module is to be loaded with `require`. */
  readonly isCommonJS?: boolean;
}

/** What a marker in a tree stands for. A field named `tree` holds a further tree. */
export type Special =
  | { readonly kind: "bytes"; readonly type: string; readonly bytes: SerializedBytes }
  | { readonly kind: "ndarray"; readonly shape: readonly number[]; readonly tree: unknown }
  | { readonly kind: "arrow"; readonly bytes: SerializedBytes }
  | { readonly kind: "url"; readonly href: string }
  /** An object without a prototype. */
  | { readonly kind: "bare"; readonly tree: object }
  | { readonly kind: "error"; readonly error: unknown }
  | { readonly kind: "clone"; readonly value: object }
  /** A lazy value. Its tree is a pair: the lazy values that it depends on, and its own data. */
  | { readonly kind: "lazy"; readonly reviver: string; readonly tree: unknown }
  /** The value of one of the task's inputs. */
  | { readonly kind: "input"; readonly index: number }
  | { readonly kind: "function"; readonly serialized: SerializedFunction }
  | { readonly kind: "reference"; readonly reference: Reference }
  | { readonly kind: "loader"; readonly style: "import" | "require"; readonly url: string }
  /** A value that could not be serialised, and so never leaves the calling thread. */
  | { readonly kind: "instance"; readonly value: unknown };

/**
 * A serialised value. Markers are told from data by their identity, which cloning preserves, so no value of a
 * user's can be mistaken for one.
 */
export interface SerializedTree {
  readonly tree: unknown;
  readonly specials: ReadonlyMap<object, Special>;
}

type Primitive = string | number | bigint | boolean | null | undefined;

/** Any serialised value. A primitive stands for itself, and a large tree is encoded into the block `serializedIn`. */
export type Serialized = Primitive | SerializedTree | { readonly serializedIn: number };

export function isPrimitive(value: unknown): value is Primitive {
  return (
    value === null || (typeof value !== "object" && typeof value !== "function" && typeof value !== "symbol")
  );
}

/** The serialised form of an ndarray whose cells are a result's first block. */
export function serializedBlock(typedArrayName: string, shape: readonly number[]): SerializedTree {
  const tree = {};
  const data = {};
  const specials = new Map<object, Special>([
    [tree, { kind: "ndarray", shape, tree: data }],
    [data, { kind: "bytes", type: typedArrayName, bytes: 0 }],
  ]);
  return { tree, specials };
}
