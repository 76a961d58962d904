// Counts how often each node of an expression is used. A pass is one evaluation of a program over all its cells:
// `abs(x - x.mean()).max()` makes two passes over `x`.
import { getOrInsert, largest, lookUp, product } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import { isFused, type Node } from "../expr/nodes.js";

/** Passes are counted up to this many, which is enough to tell a loop from a formula. */
export const manyPasses = 5;

export interface Use {
  /** A name for each pass that needs the node's cells, up to `manyPasses`. */
  readonly passes: Set<string>;
  /** How many nodes take it as an input. Being a result counts too. */
  consumers: number;
  /** The cells that the views of it show together, where a broadcast cell counts each time. */
  shownCells: number;
}

/** The number of stages on the longest path to each node. */
export function* depthsOf(nodes: readonly Node[]): Steps<Map<Node, number>> {
  const depths = new Map<Node, number>();
  for (const node of nodes) {
    depths.set(node, largest(node.inputs.map((input) => depths.get(input) ?? 0)) + (isFused(node) ? 0 : 1));
    yield;
  }
  return depths;
}

/** @param nodes Those of an expression, each after its inputs. */
export function* countUses(roots: readonly Node[], nodes: readonly Node[]): Steps<Map<Node, Use>> {
  const uses = new Map<Node, Use>();
  const useOf = (node: Node): Use =>
    getOrInsert(uses, node, () => ({ passes: new Set(), consumers: 0, shownCells: 0 }));
  const depths = yield* depthsOf(nodes);
  // Reductions, writes and results of one depth and shape share a pass. Any other stage makes one for each input.
  const sharedPass = (depth: number, { shape }: Node): string => `depth ${depth}, shape ${shape.join()}`;

  for (const root of roots) {
    useOf(root).passes.add(sharedPass((depths.get(root) ?? 0) + 1, root));
    useOf(root).consumers++;
  }
  for (const [place, node] of [...nodes.entries()].reverse()) {
    for (const [index, input] of node.inputs.entries()) {
      const use = useOf(input);
      const isShared = node.kind === "reduce" || node.kind === "write";
      const passes = isFused(node)
        ? useOf(node).passes
        : [isShared ? sharedPass(lookUp(depths, node), input) : `input ${index} of ${place}`];
      for (const pass of passes) if (use.passes.size < manyPasses) use.passes.add(pass);
      use.consumers++;
      if (node.kind === "view") use.shownCells += product(node.shape);
    }
    yield;
  }
  return uses;
}
