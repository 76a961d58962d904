// Sinks that read the same data become one stage, so the data is read once.
import { at, getOrInsert, largest, lookUp } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import { isFused, type Node } from "../expr/nodes.js";
import { mostOperands, takesBuffer } from "../rewrite/rewrite.js";
import { leafOf, operandsOf } from "./program.js";

const mostSinks = 32;

interface Group {
  readonly nodes: Node[];
  readonly operands: Set<Node>;
}

/** Nodes of one level cannot depend on each other. */
interface Level {
  /** The serial of the newest delayed value beneath it, behind which any number of stages may lie. */
  readonly era: number;
  /** The number of stages on the longest path to it. */
  readonly depth: number;
}

function* levelsOf(nodes: readonly Node[]): Steps<Map<Node, Level>> {
  const levels = new Map<Node, Level>();
  for (const node of nodes) {
    const below = node.inputs.map((input) => lookUp(levels, input));
    const era = largest(
      below.map((level) => level.era),
      node.kind === "delayed" ? node.serial : 0,
    );
    levels.set(node, { era, depth: largest(below.map((level) => level.depth)) + (isFused(node) ? 0 : 1) });
    yield;
  }
  return levels;
}

/** Joins the nodes of one level and shape wherever they have a source in common. */
function* joinSharing(nodes: readonly Node[]): Steps<Node[][]> {
  const groups = new Set<Group>();
  const readers = new Map<Node, Group>();
  for (const node of nodes) {
    const operands = operandsOf(node.inputs).filter((operand) => leafOf(operand).kind !== "constant");
    let group: Group = { nodes: [node], operands: new Set(operands) };
    for (const other of new Set(operands.map((operand) => readers.get(leafOf(operand))))) {
      if (!other) continue;
      const joined = {
        nodes: [...other.nodes, ...group.nodes],
        operands: new Set([...other.operands, ...group.operands]),
      };
      if (joined.nodes.length > mostSinks || [...joined.operands].filter(takesBuffer).length > mostOperands)
        continue;
      if (groups.delete(other)) group = joined;
    }
    groups.add(group);
    for (const operand of group.operands) readers.set(leafOf(operand), group);
    yield;
  }
  return [...groups].map((group) => group.nodes);
}

/**
 * The nodes that need stages, in groups that share one, each group after those it depends on.
 * @param nodes A whole expression, each node after its inputs.
 * @param familyOf Nodes of one family may share a stage. A node of none has its own.
 */
export function* groupSiblings(
  nodes: readonly Node[],
  familyOf: (node: Node) => string | undefined,
): Steps<Node[][]> {
  const levels = yield* levelsOf(nodes);
  const groups: Node[][] = [];
  const candidates = new Map<string, Node[]>();
  for (const node of nodes.filter((item) => !isFused(item))) {
    const family = familyOf(node);
    if (family !== undefined)
      getOrInsert(
        candidates,
        `${family} ${JSON.stringify(lookUp(levels, node))} ${at(node.inputs, 0).shape.join()}`,
        () => [],
      ).push(node);
    else groups.push([node]);
  }
  for (const alike of candidates.values()) for (const group of yield* joinSharing(alike)) groups.push(group);
  return groups.sort(
    (first, second) => lookUp(levels, at(first, 0)).depth - lookUp(levels, at(second, 0)).depth,
  );
}
