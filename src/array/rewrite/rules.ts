// How a view passes through each kind of node. Every rule is pure; push-views.ts applies them.
import { itemSize } from "../../core/dtypes.js";
import { at, product, range, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import { keep, view } from "../expr/build.js";
import { coverOf } from "../expr/cover.js";
import { type MapNode, type Node, type ReduceNode, type ViewNode, withInputs } from "../expr/nodes.js";
import { compose, identity, makeTransform, type Transform } from "../expr/transform.js";

export interface Rule<N extends Node> {
  /** One view to compute, from which all the wanted ones are then taken. Without one, each passes alone. */
  cover(node: N, wanted: readonly Transform[]): Transform | undefined;
  /** The view of each input that a view of the node needs. */
  viewsOfInputs(node: N, transform: Transform): readonly Transform[];
  /** The view of the node, given those of its inputs. */
  rebuild(node: N, transform: Transform, inputs: readonly Node[]): Node;
}

const leaf: Rule<Node> = {
  cover: () => undefined,
  viewsOfInputs: () => [],
  rebuild: (node, transform) => view(node, transform),
};

const throughView: Rule<ViewNode> = {
  cover: () => undefined,
  viewsOfInputs: (node, transform) => [compose(node.transform, transform)],
  rebuild: (_node, _transform, inputs) => at(inputs, 0),
};

// Every view that passes through a map is another copy of it in the program.
const mostCopies = 16;
const mostRepeats = 4;

const throughMap: Rule<MapNode> = {
  cover(node, wanted) {
    const [only] = wanted;
    if (wanted.length === 1 && only?.steps.every((step, axis) => step !== 0 || only.shape[axis] === 1))
      return undefined;
    const cover = coverOf(wanted);
    const cells = product(cover.shape);
    const evaluated = sum(wanted.map(({ shape }) => product(shape)));
    const isRepeated = evaluated > mostRepeats * cells;
    // A single value is computed once per run of cells anyway.
    const isSmallAndBroadcast = cells > 1 && cells * itemSize(node.dtype) <= 8 * MiB && evaluated >= 2 ** 20;
    return wanted.length > mostCopies || (isRepeated && (wanted.length > mostRepeats || isSmallAndBroadcast))
      ? cover
      : undefined;
  },
  viewsOfInputs: (node, transform) => node.inputs.map(() => transform),
  rebuild: (node, { shape }, inputs) => ({ ...node, shape, inputs }),
};

const throughKeptAxes: Rule<ReduceNode> = {
  cover: (_node, wanted) => coverOf(wanted),
  viewsOfInputs(node, { shape, origin, steps }) {
    const whole = at(node.inputs, 0).shape;
    const pick = (reduced: number, kept: number, axis: number): number =>
      node.axes.includes(axis) ? reduced : kept;
    const lengths = shape.map((length, axis) => pick(at(whole, axis), length, axis));
    const transform = makeTransform(
      lengths,
      origin,
      range(shape.length),
      steps.map((step, axis) => pick(1, step, axis)),
    );
    return node.inputs.map(() => transform);
  },
  rebuild: (node, { shape }, inputs) => ({ ...node, shape, inputs }),
};

/** For nodes whose blocks are fixed. Only the blocks that a view touches are computed even so. */
const barrier: Rule<Node> = {
  cover: (node) => identity(node.shape),
  viewsOfInputs: (node) => node.inputs.map((input) => identity(input.shape)),
  rebuild: (node, _transform, inputs) => withInputs(node, inputs),
};

export const rules: { readonly [N in Node as N["kind"]]: Rule<N> } = {
  constant: leaf,
  positions: leaf,
  stored: leaf,
  memory: leaf,
  view: throughView,
  map: throughMap,
  reduce: throughKeptAxes,
  delayed: leaf,
  persisted: leaf,
  blocks: barrier,
  kept: barrier,
  write: barrier,
};

/** What stands for a cover once it is rebuilt: something that is computed just once. */
export const computedOnce = (node: Node): Node => (node.kind === "map" ? keep(node) : node);
