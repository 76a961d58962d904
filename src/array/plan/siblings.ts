// Nodes that read the same data share one stage, so that the data is read once: `x.min()` and `x.max()` are one pass.
import { at, getOrInsert, largest, lookUp } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import { baseOf, isFused, type Node } from "../expr/nodes.js";
import { mostReads, operandsOf, readKeysOf } from "../expr/operands.js";
import { depthsOf } from "../rewrite/uses.js";

/** The most outputs of one stage. Narrow views of a source are small, and each further stage would decode its tiles again. */
const mostNodesPerStage = { usual: 32, narrowViews: 1024 };

/** Whether a node only reads a view of a source into blocks. */
export function isKeptView(node: Node): boolean {
  if (node.kind !== "materialized") return false;
  const [input] = node.inputs;
  return input.kind === "view" && baseOf(input).kind === "source";
}

/** Nodes that share a stage, the leaves of their programs, and a key for each read of those. */
interface Group {
  readonly nodes: Node[];
  readonly leaves: Set<Node>;
  readonly reads: Set<string>;
}

/** For each node, the serial of the newest delayed value that it depends on. Any number of stages may lie behind that. */
function* newestDelayedOf(nodes: readonly Node[]): Steps<Map<Node, number>> {
  const serials = new Map<Node, number>();
  for (const node of nodes) {
    serials.set(
      node,
      largest(
        node.inputs.map((input) => lookUp(serials, input)),
        "serial" in node ? node.serial : 0,
      ),
    );
    yield;
  }
  return serials;
}

const fitsOneStage = ({ nodes, reads }: Group): boolean =>
  reads.size <= mostReads &&
  (nodes.length <= mostNodesPerStage.usual ||
    (nodes.length <= mostNodesPerStage.narrowViews && reads.size === 1 && nodes.every(isKeptView)));

/** Groups nodes of one depth and shape wherever they have a leaf in common. */
function* groupByLeaves(nodes: readonly Node[], idOf: (node: Node) => number): Steps<Node[][]> {
  const groups = new Set<Group>();
  const lastReaders = new Map<Node, Group>();
  for (const node of nodes) {
    const operands = operandsOf(node.inputs).filter((operand) => baseOf(operand).kind !== "constant");
    const reads = readKeysOf(operands, idOf);
    let group: Group = { nodes: [node], leaves: new Set(operands.map(baseOf)), reads };
    for (const other of new Set([...group.leaves].map((leaf) => lastReaders.get(leaf)))) {
      if (!other || !groups.has(other)) continue;
      const joined = {
        nodes: [...other.nodes, ...group.nodes],
        leaves: new Set([...other.leaves, ...group.leaves]),
        reads: new Set([...other.reads, ...group.reads]),
      };
      if (!fitsOneStage(joined)) continue;
      groups.delete(other);
      group = joined;
    }
    groups.add(group);
    for (const leaf of group.leaves) lastReaders.set(leaf, group);
    yield;
  }
  return [...groups].map((group) => group.nodes);
}

/**
 * The nodes that need stages, in groups that share one, each group after those that it depends on.
 * @param nodes A whole expression, each node after its inputs.
 * @param sharingKeyOf Nodes with equal keys may share a stage. A node without a key has its own.
 * @param idOf Gives equal numbers for equal nodes.
 */
export function* groupSiblings(
  nodes: readonly Node[],
  sharingKeyOf: (node: Node) => string | undefined,
  idOf: (node: Node) => number,
): Steps<Node[][]> {
  // Nodes that agree in both of these cannot depend on each other.
  const depths = yield* depthsOf(nodes);
  const serials = yield* newestDelayedOf(nodes);
  const groups: Node[][] = [];
  const candidates = new Map<string, Node[]>();
  for (const node of nodes.filter((item) => !isFused(item))) {
    const sharingKey = sharingKeyOf(node);
    if (sharingKey === undefined) {
      groups.push([node]);
      continue;
    }
    const key = `${sharingKey} ${lookUp(serials, node)} ${lookUp(depths, node)} ${at(node.inputs, 0).shape.join()}`;
    getOrInsert(candidates, key, () => []).push(node);
  }
  for (const alike of candidates.values())
    for (const group of yield* groupByLeaves(alike, idOf)) groups.push(group);
  const depthOf = (group: readonly Node[]): number => lookUp(depths, at(group, 0));
  return groups.sort((first, second) => depthOf(first) - depthOf(second));
}
