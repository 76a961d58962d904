// The form in which users' values travel: structured-clone data, whatever kinds the values were.
/** Bytes in the message, or the index of one of the result's blocks. Shared memory stays as it is. */
export type Bytes =
  | Uint8Array
  | number
  | { readonly shared: SharedArrayBuffer; readonly offset: number; readonly length: number };

export interface PackedFunction {
  /** An expression that gives the function. */
  readonly source: string;
  readonly name: string;
  /** Where it was written, for stack traces and relative imports. */
  readonly url: string;
  readonly line: number;
  readonly column: number;
  /** Trees by name: the variables it captures, and its own properties. */
  readonly captures: Map<string, unknown>;
  readonly properties: Map<string, unknown>;
  /** The capture that must have its value before the source is evaluated. */
  readonly superclass: string | undefined;
}

/** Something that a worker has too, under a path of names in a module. The module "" is the global object. */
export interface Reference {
  readonly module: string;
  readonly path: readonly string[];
  /** Whether the module is to be loaded with `require`. */
  readonly isCommonJS?: boolean;
}

/** What an object in the tree stands for. Fields named `tree` hold packed values in their turn. */
export type Special =
  | { readonly kind: "bytes"; readonly type: string; readonly bytes: Bytes }
  | { readonly kind: "ndarray"; readonly shape: readonly number[]; readonly tree: unknown }
  | { readonly kind: "arrow"; readonly bytes: Bytes }
  | { readonly kind: "url"; readonly href: string }
  | { readonly kind: "bare"; readonly tree: object }
  | { readonly kind: "error"; readonly error: unknown }
  | { readonly kind: "clone"; readonly value: object }
  /** Its tree is a pair: the lazy values that it depends on, and its own data. */
  | { readonly kind: "lazy"; readonly reviver: string; readonly tree: unknown }
  | { readonly kind: "input"; readonly index: number }
  | { readonly kind: "function"; readonly packed: PackedFunction }
  | { readonly kind: "reference"; readonly reference: Reference }
  | { readonly kind: "loader"; readonly style: "import" | "require"; readonly url: string }
  /** Never leaves the calling thread. */
  | { readonly kind: "instance"; readonly value: unknown };

/**
 * Specials are told from data by identity, which cloning keeps, so no value of a user's can be mistaken for one.
 */
export interface Unrolled {
  readonly tree: unknown;
  readonly specials: ReadonlyMap<object, Special>;
}

export type Primitive = string | number | bigint | boolean | null | undefined;

/** A primitive stands for itself. A large value is serialised into a block, where it can be spilled. */
export type Packed = Primitive | Unrolled | { readonly serializedIn: number };

export function isPrimitive(value: unknown): value is Primitive {
  return (
    value === null || (typeof value !== "object" && typeof value !== "function" && typeof value !== "symbol")
  );
}

/** An ndarray whose cells are a result's first block. */
export function packedBlock(typedArrayName: string, shape: readonly number[]): Unrolled {
  const [tree, data] = [{}, {}];
  const specials = new Map<object, Special>([
    [tree, { kind: "ndarray", shape, tree: data }],
    [data, { kind: "bytes", type: typedArrayName, bytes: 0 }],
  ]);
  return { tree, specials };
}
