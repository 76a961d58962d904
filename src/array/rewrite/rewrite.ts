// The optimiser: it turns the expressions that users wrote into equivalent ones that the planner takes.
import { largest } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import type { Interner } from "../expr/interner.js";
import { baseOf, hasCells, isFused, materialize, type Node } from "../expr/nodes.js";
import { pushViews } from "./push-views.js";

/**
 * The longest chain of maps in one program. Every stage that needs a value evaluates its whole program again, so
 * without a limit, a loop that reduces a growing expression would take quadratic time.
 */
const deepestProgram = 128;
/** The most arrays that one program reads, since each takes a buffer. */
export const mostOperands = 16;

/** Whether reading a leaf, or a view of one, takes a buffer. */
export function takesBuffer(node: Node): boolean {
  const { kind } = baseOf(node);
  return kind !== "constant" && kind !== "positions";
}

/** Materialises the maps at which a program would become too deep, or read too many arrays at once. */
function limitFusion(roots: readonly Node[], interner: Interner): Steps<Node[]> {
  const programs = new Map<Node, { depth: number; operands: ReadonlySet<Node> }>();
  return interner.rebuild(roots, (node) => {
    if (node.kind !== "map") return node;
    const parts = node.inputs.map(
      (input) => programs.get(input) ?? { depth: 0, operands: new Set(takesBuffer(input) ? [input] : []) },
    );
    const depth = 1 + largest(parts.map((part) => part.depth));
    const operands = new Set(parts.flatMap((part) => [...part.operands]));
    if (depth >= deepestProgram || operands.size >= mostOperands) return materialize(node);
    programs.set(node, { depth, operands });
    return node;
  });
}

/**
 * Equivalent roots in the form that the planner takes, in which the base of a view is never a map.
 * Without `optimize`, every operation is computed whole, by itself.
 */
export function* rewrite(roots: readonly Node[], interner: Interner, optimize: boolean): Steps<Node[]> {
  if (optimize) {
    const interned = yield* interner.rebuild(roots);
    return yield* limitFusion(yield* pushViews(interned, interner), interner);
  }
  return yield* interner.rebuild(roots, (node) =>
    isFused(node) && takesBuffer(node) && hasCells(node) ? materialize(node) : node,
  );
}
