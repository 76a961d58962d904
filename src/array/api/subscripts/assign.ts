// `x.with`: NumPy's `x[index] = value`, as a new array.
import { indicesOf, type Shape, wholeBox } from "../../../core/boxes.js";
import { variadic } from "../../../core/calls.js";
import type { DType } from "../../../core/dtypes.js";
import { TilewiseError } from "../../../core/errors.js";
import { at, isList, pick, product, range } from "../../../core/lists.js";
import { checkList } from "../../../core/options.js";
import { isScalar } from "../../../core/scalars.js";
import { arrayFunction } from "../../deferred/array-function.js";
import { positions } from "../../expr/constants.js";
import { hasCells, type Node } from "../../expr/nodes.js";
import { ops } from "../../expr/ops.js";
import { baseBox, boxTransform, compose, identity, noAxis, type Transform } from "../../expr/transform.js";
import { broadcast, flipAxis, pickAxes, sliceAxis, view } from "../../expr/views.js";
import { type LazyArray, nodeOf } from "../../lazy-array.js";
import { replaceBox } from "../../routines/concatenate.js";
import { gather, ravelPositions, unravelPositions } from "../../routines/gather.js";
import { reduceGroups } from "../../routines/grouped-reduction.js";
import { repeatNode, reshapeNode } from "../../routines/reshape.js";
import { broadcastChecked } from "../support/axes.js";
import { arrayLike, chunked } from "../support/results.js";
import { cellsInMemory, toNode } from "../support/to-array.js";
import { checkMasks, soleMask, withoutMasks } from "./masks.js";
import { type IndexEntry, isArrayEntry, parseIndex } from "./parse.js";
import { axesInResult, type IndexSelection, selectionOf } from "./selection.js";

const operation = "with";

/** The value in the shape of the cells that it replaces. */
function fitValue(value: Node, shape: Shape): Node {
  const spare = Math.max(0, value.shape.length - shape.length);
  const canDrop = value.shape.slice(0, spare).every((length) => length === 1);
  return broadcastChecked(
    operation,
    canDrop ? pickAxes(value, range(value.shape.length).slice(spare)) : value,
    shape,
  );
}

/** `node` with the cells of a view replaced. Each axis of the view runs along one of its own. */
function replaceView(node: Node, transform: Transform, value: Node): Node {
  if (!hasCells(value)) return node;
  const box = baseBox(transform, wholeBox(transform.shape));
  let inner = pickAxes(
    value,
    box.shape.map((_, axis) => transform.axes.indexOf(axis)),
  );
  const onStep: Node[] = [];
  for (const [axis, length] of box.shape.entries()) {
    const step = transform.steps[transform.axes.indexOf(axis)] ?? 1;
    if (step < 0) inner = flipAxis(inner, axis);
    if (Math.abs(step) === 1) continue;
    inner = sliceAxis(repeatNode(inner, axis, Math.abs(step)), axis, 0, length);
    onStep.push(ops.less(ops.remainder(positions(box.shape, [axis]), Math.abs(step)), 1));
  }
  const replaced =
    onStep.length === 0
      ? inner
      : ops.where(
          onStep.reduce((all, flags) => ops.and(all, flags)),
          inner,
          view(node, boxTransform(box)),
        );
  return replaceBox(node, { node: replaced, start: box.start });
}

/** Turns a scatter into a gather: each cell finds the last of the positions that name it, if any does. */
function scatter(viewed: Node, selection: IndexSelection, given: Node): Node {
  const { lookups, lookupShape, lookupAxis, shape } = selection;
  const value = fitValue(given, shape);
  if (!hasCells(value)) return viewed;
  const axes = lookups.map(({ axis }) => axis);
  const all = range(lookupShape.length);
  const lengths = pick(viewed.shape, axes);
  const targets = ravelPositions(
    lookups.map(({ places }) => broadcast(places, lookupShape)),
    lengths,
  );
  const last = reshapeNode(
    reduceGroups("max", positions(lookupShape, all), all, targets, product(lengths)),
    viewed.shape.map((length, axis) => (axes.includes(axis) ? length : 1)),
  );
  const inResult = axesInResult(selection);
  const varies = all.some((axis) => (given.shape.at(lookupAxis + axis - shape.length) ?? 1) > 1);
  const replacements = varies
    ? gather(
        value,
        viewed.shape,
        shape.map((_, axis) => inResult.indexOf(axis)),
        unravelPositions(ops.maximum(last, 0), lookupShape),
      )
    : broadcast(pickAxes(value, inResult), viewed.shape);
  return ops.where(broadcast(ops.less(last, 0), viewed.shape), viewed, replacements);
}

/** Up to this many positions are each assigned as a box. More are scattered, which takes a pass to find the cells. */
const mostBoxes = 64;

/** For each of an index's arrays, its position for each selected place, if those are few and already known. */
function fewPositions(
  entries: readonly IndexEntry[],
  { lookupShape }: IndexSelection,
): number[][] | undefined {
  const count = product(lookupShape);
  if (count > mostBoxes) return undefined;
  const lists = entries.filter(isArrayEntry).map(({ array }) => cellsInMemory(operation, array)?.numbers);
  if (!lists.every((list) => list?.length === count || list?.length === 1)) return undefined;
  return lists.map((list = new Float64Array()) => range(count).map((place) => at(list, place % list.length)));
}

/** Assigns to one place after another, so that the last of any equal positions wins. */
function assignInTurn(
  node: Node,
  selection: IndexSelection,
  positionLists: readonly number[][],
  given: Node,
): Node {
  const { transform, lookups, lookupShape, lookupAxis, shape } = selection;
  const value = fitValue(given, shape);
  const placeAxes = range(lookupShape.length).map((axis) => lookupAxis + axis);
  let result = node;
  for (const [place, index] of [...indicesOf(lookupShape)].entries()) {
    let cells = identity(transform.shape);
    for (const [lookup, { axis }] of lookups.entries()) {
      const length = at(transform.shape, axis);
      const position = (at(at(positionLists, lookup), place) + length) % length;
      cells = boxTransform({ start: cells.origin.with(axis, position), shape: cells.shape.with(axis, 1) });
    }
    const own = placeAxes.reduce((rest, axis, step) => sliceAxis(rest, axis, at(index, step), 1), value);
    result = replaceView(result, compose(transform, cells), pickAxes(own, axesInResult(selection)));
  }
  return result;
}

const assignByPositions = arrayFunction(
  "with (by positions)",
  (array: LazyArray, entries: readonly IndexEntry[], value: LazyArray): LazyArray => {
    const selection = selectionOf(operation, entries, array.shape);
    const node = nodeOf(array);
    const { transform, lookups, shape } = selection;
    if (lookups.length === 0)
      return arrayLike(replaceView(node, transform, fitValue(nodeOf(value), shape)), array);
    const few = fewPositions(entries, selection);
    if (few) return arrayLike(assignInTurn(node, selection, few, nodeOf(value)), array);
    return arrayLike(
      replaceView(node, transform, scatter(view(node, transform), selection, nodeOf(value))),
      array,
    );
  },
  { forStandIns: (array: LazyArray) => array },
);

/**
 * Whether a list has an index for each axis. A list of plain numbers is positions on one axis instead, as in `slice`.
 */
function isListOfIndices(index: unknown): index is readonly unknown[] {
  return (
    isList(index) && checkList(operation, "an index", index).some((item) => !isScalar(item) && !isList(item))
  );
}

/** The index and the value of an assignment, checked as far as that can be done without selecting the cells. */
function readAssignment(array: LazyArray, given: readonly unknown[]): { entries: IndexEntry[]; value: Node } {
  if (given.length < 2)
    throw new TilewiseError("INVALID_ARGUMENT", operation, "it takes an index and then a value");
  const indices = given.length === 2 && isListOfIndices(given[0]) ? given[0] : given.slice(0, -1);
  const entries = indices.flatMap((index) => parseIndex(operation, index));
  const value = toNode(operation, given.at(-1), array.dtype);
  checkMasks(operation, entries, array.shape);
  return { entries, value };
}

function assignCells<D extends DType>(array: LazyArray<D>, ...given: unknown[]): LazyArray<D> {
  const { entries, value } = readAssignment(array, given);
  const sole = soleMask(entries);
  const mask = sole === undefined ? undefined : toNode(operation, sole);
  const rest = array.shape.slice(mask?.shape.length);
  const variesByCell = value.shape
    .slice(0, Math.max(0, value.shape.length - rest.length))
    .some((length) => length !== 1);
  if (!mask || !hasCells(mask) || variesByCell) {
    const [expanded, positional] = withoutMasks(operation, array, entries);
    return arrayLike(
      reshapeNode(nodeOf(assignByPositions(expanded, positional, chunked(value))), array.shape),
      array,
    );
  }
  // A lone mask, with a value that is the same for all its cells, needs no positions.
  const spread = broadcast(
    pickAxes(mask, [...range(mask.shape.length), ...rest.map(() => noAxis)]),
    array.shape,
  );
  return arrayLike(ops.where(spread, broadcast(fitValue(value, rest), array.shape), nodeOf(array)), array);
}

export const assign = arrayFunction(operation, assignCells, {
  ...variadic,
  thirdMayBeList: true,
  forStandIns(array: LazyArray, ...given: unknown[]) {
    readAssignment(array, given);
    return array;
  },
});
