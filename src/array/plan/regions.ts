// A region is what one task covers.
import { addon } from "../../core/addon.js";
import { type Shape, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { at, largest, omit, product, range, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { cutAxis, cutBox, type Cuts, partsOf, regroup, type Ruler, rulersFor, widen } from "../expr/cuts.js";
import type { GroupedNode, KeptNode, ReduceNode, WriteNode } from "../expr/nodes.js";
import { type Feed, hullBytes, isRemote, transformOf } from "./feeds.js";
import {
  blockExtent,
  extentOf,
  grow,
  growthOrder,
  leadingBlocks,
  pieceCost,
  runsOfPieces,
} from "./pieces.js";

export type SinkNode = KeptNode | ReduceNode | GroupedNode | WriteNode;

const isFold = (sink: SinkNode): sink is ReduceNode | GroupedNode => "reducer" in sink;

export interface Work {
  readonly shape: Shape;
  readonly feeds: readonly Feed[];
  readonly pieces: readonly Ruler[];
  readonly cellBytes: number;
}

export interface Division {
  readonly regions: Cuts;
  /** The parts of a region that become a fragment each; undefined if a region is one part. */
  readonly bands?: readonly Ruler[];
}

/** Enough tasks to keep a large machine busy, if the array has that many pieces. */
const wantedTasks = 64;
/** Past this many, tasks grow with the array, so that the graph stays quick to build and schedule. */
const enoughTasks = 2 ** 17;
const enoughInputs = 8 * enoughTasks;
/** The least part of some work that a task must take. */
export const leastShare = (whole: number): number => whole / enoughTasks;
/** About 20 ms of reading, against which a task's own cost vanishes. */
const taskBytes = 64 * MiB;
const resultBytes = 4 * MiB;
/** A task waits for an object store once, however much it asks for, so it should ask for more. */
const remoteBytes = { work: 32 * MiB, result: 16 * MiB };
const inputBlockBytes = 8 * MiB;
const fragmentBytes = { least: 32 * MiB, most: 128 * MiB };

/** The bytes that a sink holds for a part of the stage. */
export function sinkBytes(sink: SinkNode, extent: Shape): number {
  if (!isFold(sink)) return product(extent) * sum(sink.inputs.map(({ dtype }) => itemSize(dtype)));
  const groups = sink.kind === "grouped" ? at(sink.shape, 0) : 1;
  return groups * product(omit(extent, sink.axes)) * addon().reductionStateSize(sink.reducer);
}

/** Where a feed passes from block to block along one axis of the stage. */
function blockCuts(feed: Feed, axis: number): number[] {
  const { shape, origin, axes, steps } = transformOf(feed);
  const [length, source, step] = [at(shape, axis), at(axes, axis), at(steps, axis)];
  const inner = (feed.blocks?.cuts?.[source] ?? [])
    .map((position) => Math.ceil((position - at(origin, source) - (step < 0 ? 1 : 0)) / step))
    .filter((position) => position > 0 && position < length);
  return [0, ...new Set(step < 0 ? inner.reverse() : inner), length];
}

function divideForBlocks({ shape, feeds, pieces, cellBytes }: Work, sinks: readonly SinkNode[]): Division {
  const piece = extentOf(pieces, shape);
  const cost = pieceCost(feeds, cellBytes, pieces, shape);
  const workOf = (rulers: readonly Ruler[]): number =>
    cost *
    product(
      rulers.map(({ period }, axis) =>
        Math.min(Math.ceil(period / at(pieces, axis).period), partsOf(at(pieces, axis), at(shape, axis))),
      ),
    );
  const heldBy = (extent: Shape): number => largest(sinks.map((sink) => sinkBytes(sink, extent)));
  const takenBy = (extent: Shape): number =>
    largest(feeds.map((feed) => (feed.blocks ? hullBytes(feed, extent) : 0)));

  const total = cost * product(pieces.map((ruler, axis) => partsOf(ruler, at(shape, axis))));
  const isFar = feeds.some(isRemote);
  // Merging partial results is waste, so a task should take in much more than it gives out.
  const state = largest(sinks.map((sink) => (isFold(sink) ? sinkBytes(sink, piece) : 0)));
  const work = Math.max(
    Math.min(total / wantedTasks, taskBytes),
    leastShare(total),
    Math.min(32 * state, total / 8),
    isFar ? Math.min(Math.max(total / 8, remoteBytes.work), taskBytes) : 0,
  );
  const held = Math.max(isFar ? remoteBytes.result : resultBytes, heldBy(piece), leastShare(heldBy(shape)));
  const taken = Math.max(
    inputBlockBytes,
    takenBy(piece),
    Math.min(4 * state, taskBytes),
    8 * leastShare(takenBy(shape)),
  );
  const blockExtents = feeds
    .filter(({ blocks }) => blocks && !blocks.replacesInline)
    .map((feed) => blockExtent(feed, shape));
  const inputsOf = (extent: Shape): number =>
    sum(
      blockExtents.map((block) =>
        product(extent.map((length, axis) => Math.ceil(length / Math.max(at(block, axis), 1)))),
      ),
    );
  // A block that many tasks take, as a mean is, costs the graph an edge for each of them.
  const inputs = Math.max(inputsOf(piece), (enoughInputs * work) / total, 8 * leastShare(inputsOf(shape)));
  const fits = (rulers: readonly Ruler[]): boolean =>
    workOf(rulers) <= work &&
    inputsOf(extentOf(rulers, shape)) <= inputs &&
    heldBy(extentOf(rulers, shape)) <= held &&
    takenBy(extentOf(rulers, shape)) <= taken;

  const foldsAlong = (axis: number): number =>
    sinks.filter((sink) => isFold(sink) && sink.axes.includes(axis)).length;
  const axes = growthOrder(feeds, shape).sort((first, second) => foldsAlong(second) - foldsAlong(first));
  const leader = leadingBlocks(feeds, shape);
  if (!leader) return { regions: cutBox(grow(pieces, shape, axes, fits), wholeBox(shape)) };

  // A task holds every block it touches, so it takes a second only once it covers the first.
  const block = blockExtent(leader, shape).map((length, axis) => Math.max(length, at(piece, axis)));
  const within = grow(pieces, block, axes, fits);
  const coversBlock = within.every(({ period }, axis) => period >= at(block, axis));
  const rulers = coversBlock ? grow(rulersFor(block), shape, axes, fits) : within;
  return { regions: rulers.map(({ period }, axis) => regroup(blockCuts(leader, axis), period)) };
}

function divideForWriting(
  { shape, pieces }: Work,
  sinks: readonly SinkNode[],
  { target }: WriteNode,
  run: LoweringContext,
): Division {
  const heldBy = (extent: Shape): number => sum(sinks.map((sink) => sinkBytes(sink, extent)));
  const preferred = Math.min(Math.max(heldBy(shape) / 32, fragmentBytes.least), fragmentBytes.most);
  const affordable = run.usableBytes / run.workers / 3;
  // Regions decide how reductions round, so beside those they cannot follow the budget.
  const hasFold = sinks.some(({ kind }) => kind === "reduce");
  const bytes = hasFold ? fragmentBytes.least : Math.min(preferred, affordable);

  const tiles = target.tile.map((period, axis): Ruler => ({
    first: period - at(target.tileOffset, axis),
    period,
  }));
  const withPieces = tiles.map((ruler, axis) =>
    widen(ruler, Math.ceil(Math.min(at(pieces, axis).period, at(shape, axis)) / ruler.period)),
  );
  const base = heldBy(extentOf(withPieces, shape)) <= bytes ? withPieces : tiles;
  const axes = target.tileOrder.toReversed();
  const bands = grow(base, shape, axes, (rulers) => heldBy(extentOf(rulers, shape)) <= bytes);

  if (hasFold) {
    const isAffordable = (rulers: readonly Ruler[]): boolean => heldBy(extentOf(rulers, shape)) <= affordable;
    return {
      regions: cutBox(bands, wholeBox(shape)),
      ...(!isAffordable(bands) && {
        bands: runsOfPieces(pieces, shape, (rulers) =>
          isAffordable(
            rulers.map((ruler, axis) => ({
              ...ruler,
              period: Math.min(ruler.period, at(bands, axis).period),
            })),
          ),
        ),
      }),
    };
  }

  const count = product(bands.map((ruler, axis) => partsOf(ruler, at(shape, axis))));
  const canSpan = sinks.every(({ kind }) => kind === "write");
  const most = heldBy(extentOf(bands, shape)) * (canSpan ? Math.ceil(leastShare(count)) : 1);
  return {
    regions: cutBox(
      grow(bands, shape, axes, (rulers) => heldBy(extentOf(rulers, shape)) <= most),
      wholeBox(shape),
    ),
    bands,
  };
}

export function divide(work: Work, sinks: readonly SinkNode[], run: LoweringContext): Division {
  const write = sinks.find((sink) => sink.kind === "write");
  return write ? divideForWriting(work, sinks, write, run) : divideForBlocks(work, sinks);
}

/**
 * Blocks of up to `cells` cells that follow the pieces as far as they can. The `whole` axes are cut only if a
 * block could not fit otherwise, and `allows` may refuse a larger block.
 */
export function fitBlocks(
  { shape, feeds, pieces }: Work,
  cells: number,
  whole: readonly number[],
  allows: (rulers: readonly Ruler[]) => boolean = () => true,
): Division {
  const fits = (rulers: readonly Ruler[]): boolean =>
    product(extentOf(rulers, shape)) <= Math.max(cells, leastShare(product(shape)));
  const rulers = pieces.map((ruler, axis) =>
    whole.includes(axis) ? { first: undefined, period: at(shape, axis) } : ruler,
  );
  for (const axis of [...omit(range(shape.length), whole), ...whole]) {
    for (let length = at(extentOf(rulers, shape), axis); length > 1 && !fits(rulers);) {
      length = Math.ceil(length / 2);
      const { first } = at(rulers, axis);
      rulers[axis] = { first: first === undefined ? first : first % length || length, period: length };
    }
  }
  const grown = grow(rulers, shape, growthOrder(feeds, shape), (wider) => fits(wider) && allows(wider));
  return { regions: cutBox(grown, wholeBox(shape)) };
}

/** The first pieces along each axis, which show how all of them lie. */
export function samplePieces(pieces: readonly Ruler[], regions: Cuts): Cuts {
  const most = 64;
  return range(regions.length).map((axis) => {
    const [ruler, positions] = [at(pieces, axis), at(regions, axis)];
    const cuts = [at(positions, 0)];
    for (let part = 1; part < positions.length && cuts.length <= most; part++) {
      const start = at(positions, part - 1);
      cuts.push(
        ...cutAxis(ruler, start, Math.min(at(positions, part), start + most * ruler.period)).slice(1),
      );
    }
    return cuts.slice(0, most + 1);
  });
}
