import { getOrInsert, lookUp, topologicalOrderInSteps } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import { inputsOf, type Node, withInputs } from "./nodes.js";
import { keyOfTransform } from "./transform.js";

/**
 * Gives equal nodes one identity, so that what two expressions have in common is computed once. It lasts
 * for one run only: a global table would keep users' data alive.
 */
export class Interner {
  readonly #nodes = new Map<string, Node>();
  readonly #numbers = new Map<object, number>();

  /** The node's inputs must have been interned. */
  intern(node: Node): Node {
    const inputs = node.inputs.map((input) => this.numberOf(input)).join();
    return getOrInsert(
      this.#nodes,
      `${node.kind} ${node.dtype} ${inputs} ${this.#signature(node)}`,
      () => node,
    );
  }

  /** Rebuilds a graph from its leaves up. `change` sees each node with its inputs already rebuilt. */
  *rebuild(roots: readonly Node[], change: (node: Node) => Node = (node) => node): Steps<Node[]> {
    const rebuilt = new Map<Node, Node>();
    for (const node of yield* topologicalOrderInSteps(roots, inputsOf)) {
      const inputs = node.inputs.map((input) => lookUp(rebuilt, input));
      rebuilt.set(node, this.intern(change(this.intern(withInputs(node, inputs)))));
      yield;
    }
    return roots.map((root) => lookUp(rebuilt, root));
  }

  numberOf(object: object): number {
    return getOrInsert(this.#numbers, object, () => this.#numbers.size);
  }

  /** All that tells a node from others with the same kind, dtype and inputs. */
  #signature(node: Node): string | number {
    switch (node.kind) {
      case "constant":
        return node.bytes.join();
      case "positions":
        return node.shape.join();
      case "stored":
        return node.source.identity;
      case "memory":
        return this.numberOf(node.array);
      case "view":
        return keyOfTransform(node.transform);
      case "map":
        return "kernel" in node.action ? node.action.kernel : JSON.stringify(node.action);
      case "reduce":
        return `${node.reducer} ${node.axes.join()}`;
      case "kept":
        return node.cuts ? this.numberOf(node.cuts) : "";
      case "blocks":
        return `${this.numberOf(node.mapping)} ${node.origin.join()} ${node.shape.join()}`;
      case "grouped":
        return `${node.reducer} ${node.axes.join()} ${node.shape.join()}`;
      case "mosaic":
        return node.starts.join(";");
      case "merged":
        return node.counts.join();
      case "scan":
        return `${node.reducer} ${node.axis}`;
      case "sort":
        return `${node.first} ${node.shape.join()}`;
      case "search":
        return node.side;
      case "gather":
        return `${node.follows.join()} ${node.shape.join()} ${String(node.isOrdered)}`;
      case "select":
        return node.offsets.length;
      case "product":
        return `${node.batchRank} ${node.depthRank}`;
      case "deferred":
        return this.numberOf(node);
      case "delayed":
        return node.serial;
      case "persisted":
      case "planned":
        return this.numberOf(node.store);
      case "write":
        return this.numberOf(node.target);
    }
  }
}
