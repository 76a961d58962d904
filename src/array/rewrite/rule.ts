import { at } from "../../core/lists.js";
import { coverOf } from "../expr/cover.js";
import type { Node } from "../expr/nodes.js";
import { boxTransform, type Transform } from "../expr/transform.js";

/** How a view passes through one kind of node. Every rule is pure; push-views.ts applies them. */
export interface Rule<N extends Node> {
  /** One view to compute, from which all the wanted ones are then taken. Without one, each passes alone. */
  cover(node: N, wanted: readonly Transform[]): Transform | undefined;
  /** The view of each input that a view of the node needs, if it needs that input at all. */
  viewsOfInputs(node: N, transform: Transform): readonly (Transform | undefined)[];
  /** The view of the node, given those of the inputs that it needs. */
  rebuild(node: N, transform: Transform, inputs: readonly Node[]): Node;
}

/** Every `step`-th cell of a stretch of one axis. A cover is one of these for each axis. */
export interface Stretch {
  readonly start: number;
  readonly length: number;
  readonly step: number;
}

export const wholeStretch = (length: number): Stretch => ({ start: 0, length, step: 1 });

export const stopOfStretch = ({ start, length, step }: Stretch): number => start + (length - 1) * step + 1;

export const stretchesOf = ({ shape, origin, steps }: Transform): Stretch[] =>
  shape.map((length, axis) => ({ start: at(origin, axis), length, step: at(steps, axis) || 1 }));

export const viewOfStretches = (stretches: readonly Stretch[]): Transform =>
  boxTransform(
    { start: stretches.map(({ start }) => start), shape: stretches.map(({ length }) => length) },
    stretches.map(({ step }) => step),
  );

/** The cover of some views, with whichever of its axes `widen` changes. */
export const widenedCover = (
  wanted: readonly Transform[],
  widen: (stretch: Stretch, axis: number) => Stretch,
): Transform => viewOfStretches(stretchesOf(coverOf(wanted)).map(widen));

/** For a node that stays as it is, but for its shape. */
export const withShape = (node: Node, { shape }: Transform, inputs: readonly Node[]): Node =>
  ({ ...node, shape, inputs }) as Node;
