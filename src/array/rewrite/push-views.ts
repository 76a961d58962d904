import { at, getOrInsert, lookUp, topologicalOrderInSteps } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import { view } from "../expr/build.js";
import { relativeTo } from "../expr/cover.js";
import type { Interner } from "../expr/interner.js";
import { inputsOf, type Node } from "../expr/nodes.js";
import { identity, isIdentity, keyOfTransform, type Transform } from "../expr/transform.js";
import type { Rule } from "./rule.js";
import { computedOnce, rules } from "./rules.js";

/** One view that is wanted of a node, and then the node that gives it. */
interface Demand {
  readonly transform: Transform;
  rebuilt?: Node;
}

interface Passage {
  readonly transform: Transform;
  readonly inputs: readonly Demand[];
}

/** How the views that are wanted of one node pass through it. */
interface Decision {
  readonly node: Node;
  readonly rule: Rule<Node>;
  readonly wanted: readonly Demand[];
  readonly cover: Transform | undefined;
  readonly passages: readonly Passage[];
}

/**
 * Sinks every view to the leaves, where it becomes the box to read. Consumers are visited first, so each
 * rule sees all that is wanted of its node.
 */
export function* pushViews(roots: readonly Node[], interner: Interner): Steps<Node[]> {
  const demands = new Map<Node, Map<string, Demand>>();
  const demand = (node: Node, transform: Transform): Demand =>
    getOrInsert(
      getOrInsert(demands, node, () => new Map<string, Demand>()),
      keyOfTransform(transform),
      () => ({ transform }),
    );
  const rootDemands = roots.map((root) => demand(root, identity(root.shape)));

  const decisions: Decision[] = [];
  for (const node of (yield* topologicalOrderInSteps(roots, inputsOf)).reverse()) {
    if (!demands.has(node)) continue;
    const rule: Rule<Node> = rules[node.kind];
    const wanted = [...lookUp(demands, node).values()];
    const transforms = wanted.map(({ transform }) => transform);
    const cover = rule.cover(node, transforms);
    const passages = (cover ? [cover] : transforms).map((transform): Passage => {
      const inputs = rule
        .viewsOfInputs(node, transform)
        .flatMap((ofInput, index) => (ofInput ? demand(at(node.inputs, index), ofInput) : []));
      return { transform, inputs };
    });
    decisions.push({ node, rule, wanted, cover, passages });
    yield;
  }

  const rebuiltOf = ({ rebuilt }: Demand): Node => rebuilt as Node;
  for (const { node, rule, wanted, cover, passages } of decisions.reverse()) {
    const rebuilt = passages.map(({ transform, inputs }) =>
      interner.intern(rule.rebuild(node, transform, inputs.map(rebuiltOf))),
    );
    const needsView =
      cover && wanted.some(({ transform }) => !isIdentity(relativeTo(cover, transform), cover.shape));
    const covered = needsView ? interner.intern(computedOnce(at(rebuilt, 0))) : rebuilt[0];
    for (const [index, item] of wanted.entries()) {
      item.rebuilt =
        cover && covered
          ? interner.intern(view(covered, relativeTo(cover, item.transform)))
          : at(rebuilt, index);
    }
    yield;
  }
  return rootDemands.map(rebuiltOf);
}
