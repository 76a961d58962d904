// Pushes every view down to the leaves, where it becomes the box to read: `(a + b)[0:10]` becomes `a[0:10] + b[0:10]`.
// A first pass goes from the roots down, and collects the views that are wanted of each node. A second pass goes back
// up, and builds a node for each of those views.
import { at, getOrInsert, topologicalOrderInSteps } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import type { Interner } from "../expr/interner.js";
import { inputsOf, materialize, type Node, withInputs } from "../expr/nodes.js";
import { boundingRanges, relativeTo, viewOfRanges } from "../expr/strided-ranges.js";
import { compose, identity, isIdentity, keyOfTransform, type Transform } from "../expr/transform.js";
import { view } from "../expr/views.js";
import { ruleFor } from "./rules.js";
import { shapeOfRanges, type ViewRule } from "./view-rule.js";

/** One view that is wanted of a node. The second pass fills in the node that gives it. */
interface Demand {
  readonly transform: Transform;
  rebuilt?: Node;
}

/** Records that a view is wanted of a node. */
type AddDemand = (node: Node, transform: Transform) => Demand;

/** Builds the nodes for some demands. It is called once those of their inputs have been built. */
type Rebuild = () => void;

const rebuiltOf = ({ rebuilt }: Demand): Node => rebuilt as Node;

/** Passes one view by itself through a view, a map or a leaf. */
function passAlone(node: Node, wanted: Demand, addDemand: AddDemand, interner: Interner): Rebuild {
  const { transform } = wanted;
  const ofInputs = node.kind === "view" ? compose(node.transform, transform) : transform;
  const inputs = node.inputs.map((input) => addDemand(input, ofInputs));
  const build = (): Node => {
    if (node.kind === "view") return rebuiltOf(at(inputs, 0));
    if (node.kind === "map") return { ...node, shape: transform.shape, inputs: inputs.map(rebuiltOf) };
    return view(node, transform);
  };
  return () => {
    wanted.rebuilt = interner.intern(build());
  };
}

/** Cuts a node down to ranges that hold all the wanted views, and takes those views of the result. */
function passTogether(
  node: Node,
  rule: ViewRule,
  wanted: readonly Demand[],
  addDemand: AddDemand,
  interner: Interner,
): Rebuild {
  const smallest = boundingRanges(wanted.map(({ transform }) => transform));
  const ranges = rule.widen?.(node, smallest) ?? smallest;
  const shape = shapeOfRanges(ranges);
  const demands = rule
    .rangesOfInputs(node, ranges)
    .flatMap((ofInput, index) => (ofInput ? addDemand(at(node.inputs, index), viewOfRanges(ofInput)) : []));
  // A rule may give a view of a node that is new as well.
  const intern = (made: Node): Node =>
    interner.intern(made.kind === "view" ? withInputs(made, [interner.intern(made.inputs[0])]) : made);

  return () => {
    const inputs = demands.map(rebuiltOf);
    let result = intern(rule.rebuild?.(node, ranges, inputs) ?? ({ ...node, shape, inputs } as Node));
    const views = wanted.map(({ transform }) => relativeTo(ranges, transform));
    // The planner takes no view of a map, which would be evaluated again for each view.
    if (result.kind === "map" && views.some((transform) => !isIdentity(transform, shape)))
      result = interner.intern(materialize(result));
    for (const [index, demand] of wanted.entries())
      demand.rebuilt = interner.intern(view(result, at(views, index)));
  };
}

/** Equivalent roots in which every view has been pushed as far down as it goes. The roots must have been interned. */
export function* pushViews(roots: readonly Node[], interner: Interner): Steps<Node[]> {
  const demands = new Map<Node, Map<string, Demand>>();
  const addDemand: AddDemand = (node, transform) => {
    const ofNode = getOrInsert(demands, node, () => new Map<string, Demand>());
    return getOrInsert(ofNode, keyOfTransform(transform), () => ({ transform }));
  };
  const rootDemands = roots.map((root) => addDemand(root, identity(root.shape)));

  // Consumers are visited first, so all the demands on a node are known when its turn comes.
  const rebuilds: Rebuild[] = [];
  for (const node of (yield* topologicalOrderInSteps(roots, inputsOf)).reverse()) {
    const wanted = [...(demands.get(node)?.values() ?? [])];
    if (wanted.length === 0) continue;
    const transforms = wanted.map(({ transform }) => transform);
    const rule = ruleFor(node, transforms);
    if (rule) rebuilds.push(passTogether(node, rule, wanted, addDemand, interner));
    else for (const demand of wanted) rebuilds.push(passAlone(node, demand, addDemand, interner));
    yield;
  }

  for (const rebuild of rebuilds.reverse()) {
    rebuild();
    yield;
  }
  return rootDemands.map(rebuiltOf);
}
