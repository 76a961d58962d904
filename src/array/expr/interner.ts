import { getOrInsert, isList, isPlainObject, lookUp, topologicalOrderInSteps } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import { type CellOperation, type Node, withInputs } from "./nodes.js";
import { keyOfTransform } from "./transform.js";

/** Text that is equal for equal plain data, and only then. JSON would confuse NaN with Infinity, and -0 with 0. */
function keyOfData(data: unknown): string {
  if (isList(data)) return `[${data.map(keyOfData).join()}]`;
  if (isPlainObject(data)) return `{${keyOfData(Object.entries(data))}}`;
  if (typeof data === "string") return JSON.stringify(data);
  if (typeof data === "bigint") return `${data}n`;
  if (typeof data === "object" && data !== null)
    throw new TypeError("a routine's parameters must be plain data");
  return Object.is(data, -0) ? "-0" : String(data);
}

/** Text that is equal for equal operations on inputs of one dtype. */
export function keyOfOperation(operation: CellOperation): string {
  switch (operation.kind) {
    case "kernel":
      return operation.name;
    case "check":
      return JSON.stringify(operation.message);
    case "cast":
    case "reinterpret":
      return operation.kind;
  }
}

/**
 * Gives equal nodes one identity, so that what two expressions have in common is computed once. An interner lasts for
 * one run only, since a global table would keep users' data alive.
 */
export class Interner {
  readonly #nodes = new Map<string, Node>();
  readonly #replacements = new Map<Node, Node>();
  readonly #ids = new Map<object, number>();

  /** The first node that was equal to this one. The node's inputs must have been interned. */
  intern(node: Node): Node {
    const inputs = node.inputs.map((input) => this.idOf(input)).join();
    return getOrInsert(
      this.#nodes,
      `${node.kind} ${node.dtype} ${inputs} ${this.#signature(node)}`,
      () => node,
    );
  }

  /** Rebuilds a graph from its leaves up. `change` sees each node with its inputs already rebuilt, and as it was. */
  *rebuild(
    roots: readonly Node[],
    change: (node: Node, original: Node) => Node = (node) => node,
  ): Steps<Node[]> {
    const rebuilt = new Map<Node, Node>();
    const replaced = (node: Node): Node => this.#replacements.get(node) ?? node;
    for (const given of yield* topologicalOrderInSteps(roots, (node) => replaced(node).inputs)) {
      const node = replaced(given);
      const inputs = node.inputs.map((input) => lookUp(rebuilt, input));
      rebuilt.set(given, this.intern(change(this.intern(withInputs(node, inputs)), node)));
      yield;
    }
    return roots.map((root) => lookUp(rebuilt, root));
  }

  /** Has `rebuild` put a leaf in place of a node, and so pass over all that lies below that. */
  replace(node: Node, leaf: Node): void {
    this.#replacements.set(node, leaf);
  }

  /** A number that stands for an object's identity. */
  idOf(object: object): number {
    return getOrInsert(this.#ids, object, () => this.#ids.size);
  }

  /** All that tells a node from others with the same kind, dtype and inputs. */
  #signature(node: Node): string | number {
    switch (node.kind) {
      case "constant":
        return node.bytes.join();
      case "positions":
        return node.shape.join();
      case "source":
        return node.source.identity;
      case "memory":
        return this.idOf(node.array);
      case "delayed":
        return node.serial;
      case "persisted":
      case "planned":
        return this.idOf(node.store);
      case "view":
        return keyOfTransform(node.transform);
      case "map":
        return keyOfOperation(node.operation);
      case "reduce":
        return `${node.reducer.name} ${node.axes.join()}`;
      case "materialized":
        return node.grid ? this.idOf(node.grid) : "";
      case "write":
        return this.idOf(node.sink);
      case "routine":
        return `${node.routine.name} ${node.shape.join()} ${keyOfData(node.parameters)}`;
      case "routineOutput":
        return node.output;
      case "mapBlocks":
        return `${this.idOf(node.mapping)} ${node.origin.join()} ${node.shape.join()}`;
      case "deferred":
        return this.idOf(node);
    }
  }
}
