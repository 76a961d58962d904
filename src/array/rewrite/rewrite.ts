import { largest } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import { keep } from "../expr/build.js";
import type { Interner } from "../expr/interner.js";
import { isFused, type Node } from "../expr/nodes.js";
import { pushViews } from "./push-views.js";

// Every stage that needs a value evaluates its whole program again, so a loop that reduces a growing
// expression would take quadratic time.
const deepestProgram = 128;
/** Each array that a program reads takes a buffer. */
export const mostOperands = 16;

/** Whether reading a leaf, or a view of one, takes a buffer. */
export function takesBuffer(node: Node): boolean {
  const { kind } = node.kind === "view" ? node.inputs[0] : node;
  return kind !== "constant" && kind !== "positions";
}

/** Cuts programs that would be too deep, or read too many arrays at once. */
function limitFusion(roots: readonly Node[], interner: Interner): Steps<Node[]> {
  const programs = new Map<Node, { depth: number; operands: ReadonlySet<Node> }>();
  return interner.rebuild(roots, (node) => {
    if (node.kind !== "map") return node;
    const parts = node.inputs.map(
      (input) => programs.get(input) ?? { depth: 0, operands: new Set(takesBuffer(input) ? [input] : []) },
    );
    const depth = 1 + largest(parts.map((part) => part.depth));
    const operands = new Set(parts.flatMap((part) => [...part.operands]));
    if (depth >= deepestProgram || operands.size >= mostOperands) return keep(node);
    programs.set(node, { depth, operands });
    return node;
  });
}

/**
 * Equivalent roots in the form that the planner takes, where a view's input is never a map.
 * Without `optimize`, every operation is computed whole, by itself.
 */
export function* rewrite(roots: readonly Node[], interner: Interner, optimize: boolean): Steps<Node[]> {
  if (optimize) {
    const interned = yield* interner.rebuild(roots);
    return yield* limitFusion(yield* pushViews(interned, interner), interner);
  }
  const standsAlone = (node: Node): boolean => isFused(node) && takesBuffer(node) && !node.shape.includes(0);
  return yield* interner.rebuild(roots, (node) => (standsAlone(node) ? keep(node) : node));
}
