// The optimiser: it turns the expressions that users wrote into equivalent ones that the planner takes.
import type { Steps } from "../../core/steps.js";
import type { Interner } from "../expr/interner.js";
import { hasCells, isFused, materialize, type Node } from "../expr/nodes.js";
import { isRead } from "../expr/operands.js";
import { keepValues } from "./keeping.js";
import { pushViews } from "./push-views.js";
import { expandShortReductions } from "./short-reductions.js";
import { splitSeams } from "./split-seams.js";

/**
 * Equivalent roots in the form that the planner takes, in which the base of a view is never a map.
 * Without `optimize`, every operation is computed whole, by itself.
 * @param settled What the stages of the run's earlier rounds became.
 */
export function* rewrite(
  roots: readonly Node[],
  interner: Interner,
  optimize: boolean,
  settled = new Map<Node, Node>(),
): Steps<Node[]> {
  if (!optimize)
    return yield* interner.rebuild(roots, (node) =>
      isFused(node) && isRead(node) && hasCells(node) ? materialize(node) : node,
    );
  let nodes = yield* pushViews(yield* interner.rebuild(roots), interner);
  const expanded = yield* expandShortReductions(nodes, interner, settled);
  if (expanded) nodes = yield* pushViews(expanded, interner);
  const split = yield* splitSeams(nodes, interner);
  if (split) nodes = yield* pushViews(split, interner);
  return yield* keepValues(nodes, interner, settled);
}
