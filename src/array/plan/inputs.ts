// A pipeline's inputs. An input is some views of one leaf that lie so close together that one read serves them all:
// `x[1:] - x[:-1]` has two loads, and one input.
import { cellsIn, type Shape, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { longestParts } from "../../core/grid.js";
import { at, range, sameItems } from "../../core/lists.js";
import type { StridedArray } from "../../core/ndarrays.js";
import type { Source } from "../../core/storage.js";
import type { Node } from "../expr/nodes.js";
import { reachOf } from "../expr/operands.js";
import { relativeTo, type StridedRange } from "../expr/strided-ranges.js";
import { type Transform, viewOrder } from "../expr/transform.js";
import { inputBox, type InputView } from "../run/descriptions.js";
import type { BlockProvider } from "./block-array.js";
import type { PipelineContext } from "./context.js";
import type { Load } from "./program.js";
import { cellsFromMemory } from "./uploads.js";

/** Where an input's cells come from. At most one field is present, and with none the cells are positions. */
export interface InputCells {
  readonly source?: Source;
  readonly blocks?: BlockProvider;
  /** A small array that is copied into the plan. */
  readonly inline?: StridedArray;
}

export interface PipelineInput extends InputCells {
  readonly leaf: Node;
  readonly itemSize: number;
  /** The views differ only in their origins. */
  readonly views: readonly InputView[];
}

/** An input follows the layout of the others if the largest has more than this many times its bytes. */
const mainInputRatio = 16;

/** The transform that stands for all of an input's views. */
export const transformOf = ({ views }: PipelineInput): Transform => at(views, 0).transform;

/** The axes of an input's leaf from slowest to fastest, as its cells reach the pipeline. */
export const cellOrderOf = ({ source, leaf }: PipelineInput): readonly number[] =>
  source?.cellOrder ?? range(leaf.shape.length);

export const isRemote = ({ source }: PipelineInput): boolean => source?.isRemote === true;

function cellsOfLeaf(leaf: Node, context: PipelineContext): InputCells {
  if (leaf.kind === "positions") return {};
  if (leaf.kind === "source") return { source: leaf.source };
  if (leaf.kind === "memory") return cellsFromMemory(leaf, context.copies);
  return { blocks: context.blocksOf(leaf) };
}

function areNear(leaf: Node, first: Transform, second: Transform): boolean {
  return (
    sameItems(first.axes, second.axes) &&
    sameItems(first.steps, second.steps) &&
    first.origin.every(
      (position, axis) => Math.abs(position - at(second.origin, axis)) <= reachOf(leaf, axis),
    )
  );
}

/** Groups a program's loads into inputs. */
export function groupLoads(loads: readonly Load[], context: PipelineContext): PipelineInput[] {
  const groups: { leaf: Node; views: InputView[] }[] = [];
  for (const [buffer, { leaf, transform }] of loads.entries()) {
    const near = groups.find(
      (group) => group.leaf === leaf && group.views.every((view) => areNear(leaf, view.transform, transform)),
    );
    if (near) near.views.push({ buffer, transform });
    else groups.push({ leaf, views: [{ buffer, transform }] });
  }
  return groups.map(({ leaf, views }) => ({
    leaf,
    views,
    itemSize: itemSize(leaf.dtype),
    ...cellsOfLeaf(leaf, context),
  }));
}

/** An input's views, taken of some ranges of its leaf that hold all their cells. */
export const viewsWithin = ({ views }: PipelineInput, ranges: readonly StridedRange[]): InputView[] =>
  views.map(({ buffer, transform }) => ({ buffer, transform: relativeTo(ranges, transform) }));

/** The bytes of an input that a part of the stage with this shape needs. */
export function inputBytes(input: PipelineInput, shape: Shape): number {
  return input.leaf.kind === "positions" ? 0 : cellsIn(inputBox(input, wholeBox(shape))) * input.itemSize;
}

/** The inputs that are too large to be made to follow another's layout, largest first. */
export function mainInputs(inputs: readonly PipelineInput[], shape: Shape): PipelineInput[] {
  const sized = inputs
    .map((input) => ({ input, bytes: inputBytes(input, shape) }))
    .sort((first, second) => second.bytes - first.bytes);
  return sized
    .filter(({ bytes }) => bytes > 0 && bytes * mainInputRatio >= at(sized, 0).bytes)
    .map(({ input }) => input);
}

/** The input whose blocks the stage should follow. There is none if a source has a better claim. */
export function leadingBlocks(inputs: readonly PipelineInput[], shape: Shape): PipelineInput | undefined {
  const main = mainInputs(inputs, shape);
  return main.some(({ source }) => source) ? undefined : main.find(({ blocks }) => blocks?.grid);
}

/** The shape that the largest of an input's blocks has in a stage of the given shape. */
export function blockShapeOf(input: PipelineInput, shape: Shape): number[] {
  const lengths = longestParts(input.blocks?.grid ?? []);
  const { axes, steps } = transformOf(input);
  return shape.map((length, axis) => {
    const inBase = lengths[at(axes, axis)] ?? Infinity;
    return Math.min(length, Math.ceil(inBase / (Math.abs(at(steps, axis)) || 1)));
  });
}

/**
 * The order in which to grow parts along a stage's axes. Neighbours in storage come first, since they read best
 * together.
 */
export function growthOrder(inputs: readonly PipelineInput[], shape: Shape): number[] {
  const leader = mainInputs(inputs, shape).find(({ source }) => source);
  const order = leader?.source
    ? viewOrder(transformOf(leader), leader.source.tileOrder)
    : range(shape.length);
  return order.reverse();
}
