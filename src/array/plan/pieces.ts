// A piece is what a task reads and computes at a time: a few MiB of whole tiles that are neighbours on disk.
// Pieces depend on shapes, dtypes and tiles alone, and so then does the rounding of reductions.
import type { Shape } from "../../core/boxes.js";
import { at, largest, maxBy, product, range } from "../../core/lists.js";
import { KiB, MiB } from "../../core/sizes.js";
import type { Source } from "../../tiledb/source.js";
import { longestParts, partsOf, type Ruler, rulersFor, widen } from "../expr/cuts.js";
import { noAxis, type Transform } from "../expr/transform.js";
import { costOf, type Feed, hullBytes, sourceOf, transformOf } from "./feeds.js";

export const pieceBytes = 2 * MiB;
/** A piece may grow this far to hold whole tiles of operands that are tiled differently. */
const sharedPieceBytes = 16 * MiB;

export const extentOf = (rulers: readonly Ruler[], shape: Shape): number[] =>
  rulers.map(({ period }, axis) => Math.min(period, at(shape, axis)));

/** Widens each of `axes` in turn, as far as `fits` allows and `shape` needs, into parts of similar length. */
export function grow(
  rulers: readonly Ruler[],
  shape: Shape,
  axes: readonly number[],
  fits: (rulers: readonly Ruler[]) => boolean,
): Ruler[] {
  const grown = [...rulers];
  for (const axis of axes) {
    const ruler = at(grown, axis);
    const parts = partsOf(ruler, at(shape, axis));
    let [low, high] = [1, parts];
    while (low < high) {
      const middle = high - Math.floor((high - low) / 2);
      if (fits(grown.with(axis, widen(ruler, middle)))) low = middle;
      else high = middle - 1;
    }
    grown[axis] = widen(ruler, Math.ceil(parts / Math.ceil(parts / low)));
  }
  return grown;
}

/** Where a view of a stored array passes from tile to tile. */
function tileRulers({ tile, tileOffset }: Source, { origin, axes, steps }: Transform): Ruler[] {
  return axes.map((source, axis) => {
    if (source === noAxis) return { first: undefined, period: 1 };
    const [length, step] = [at(tile, source), at(steps, axis)];
    const within = (at(origin, source) + at(tileOffset, source)) % length;
    const first = Math.ceil((step > 0 ? length - within : within + 1) / Math.abs(step));
    return { first, period: Math.max(1, Math.round(length / Math.abs(step))) };
  });
}

/** The axes of a view from slowest to fastest, given that order for its source. Broadcast axes are slowest. */
export function orderThrough({ axes, steps }: Transform, sourceOrder: readonly number[]): number[] {
  const place = (axis: number): number => sourceOrder.indexOf(at(axes, axis));
  return range(axes.length).sort(
    (first, second) =>
      place(first) - place(second) || Math.abs(at(steps, second)) - Math.abs(at(steps, first)),
  );
}

/** The feeds that are too large to be made to follow another's layout, largest first. */
export function mainFeeds(feeds: readonly Feed[], shape: Shape): Feed[] {
  const sized = feeds
    .map((feed) => ({ feed, bytes: hullBytes(feed, shape) }))
    .sort((first, second) => second.bytes - first.bytes);
  return sized.filter(({ bytes }) => bytes > 0 && bytes * 16 >= at(sized, 0).bytes).map(({ feed }) => feed);
}

/** The block feed whose grid the stage should follow, if no stored array has a better claim. */
export function leadingBlocks(feeds: readonly Feed[], shape: Shape): Feed | undefined {
  const main = mainFeeds(feeds, shape);
  return main.some(sourceOf) ? undefined : main.find(({ blocks }) => blocks?.cuts);
}

/** The shape that the largest of a feed's blocks has in the stage. */
export function blockExtent(feed: Feed, shape: Shape): number[] {
  const lengths = longestParts(feed.blocks?.cuts ?? []);
  const { axes, steps } = transformOf(feed);
  return shape.map((length, axis) =>
    Math.min(length, Math.ceil((lengths[at(axes, axis)] ?? Infinity) / (Math.abs(at(steps, axis)) || 1))),
  );
}

/** The axes in the order to widen them: fastest on disk first. */
export function growthOrder(feeds: readonly Feed[], shape: Shape): number[] {
  const feed = mainFeeds(feeds, shape).find(sourceOf);
  const source = feed && sourceOf(feed);
  return (source ? orderThrough(transformOf(feed), source.tileOrder) : range(shape.length)).reverse();
}

/** The most bytes that any one operand or result takes, for a part of the stage that starts on a cut. */
export function pieceCost(
  feeds: readonly Feed[],
  cellBytes: number,
  rulers: readonly Ruler[],
  shape: Shape,
): number {
  const start = rulers.map(({ first }, axis) =>
    first !== undefined && at(shape, axis) > 2 * first ? first : 0,
  );
  const lengths = rulers.map(({ first, period }, axis) =>
    Math.min(start[axis] === 0 ? (first ?? period) : period, at(shape, axis) - at(start, axis)),
  );
  return largest(
    feeds.map((feed) => costOf(feed, { start, shape: lengths })),
    product(lengths) * cellBytes,
  );
}

/** The smallest parts of a stage that hold whole tiles. Without stored arrays, those are single cells. */
export function wholeTiles(feeds: readonly Feed[], shape: Shape, cellBytes: number): Ruler[] {
  const cost = (cuts: readonly Ruler[]): number => pieceCost(feeds, cellBytes, cuts, shape);
  let rulers: Ruler[] = rulersFor(shape.map(() => 1));
  for (const [place, feed] of mainFeeds(feeds, shape).filter(sourceOf).entries()) {
    const own = tileRulers(sourceOf(feed) as Source, transformOf(feed));
    const joined = rulers.map(
      (ruler, axis) => maxBy([ruler, at(own, axis)], ({ period }) => period) as Ruler,
    );
    // Pieces that suit neither grid would have both operands staged, where one is enough.
    const suitsEarlier = joined.every(
      ({ period }, axis) =>
        period % at(rulers, axis).period === 0 ||
        period >= Math.min(4 * at(rulers, axis).period, at(shape, axis)),
    );
    if (place === 0 || (suitsEarlier && cost(joined) <= Math.max(sharedPieceBytes, cost(rulers))))
      rulers = joined;
  }
  return rulers;
}

/** `bounds` is the shape of the largest region, where regions are fixed beforehand. */
export function choosePieces(
  feeds: readonly Feed[],
  shape: Shape,
  bounds: Shape,
  cellBytes: number,
): Ruler[] {
  const cost = (cuts: readonly Ruler[], room = shape): number => pieceCost(feeds, cellBytes, cuts, room);
  const rulers = wholeTiles(feeds, shape, cellBytes);

  // A piece inside one block needs no copy, which is worth having unless the blocks are tiny.
  const leader = leadingBlocks(feeds, shape);
  const block = leader && blockExtent(leader, bounds);
  const room = block && cost(rulersFor(block)) >= 256 * KiB ? block : bounds;
  const limit = Math.max(pieceBytes, cost(rulers, room));
  return grow(rulers, room, growthOrder(feeds, shape), (wider) => cost(wider, room) <= limit);
}

/** The longest runs of pieces that fit. The pieces keep their order, so this may follow the budget without changing results. */
export function runsOfPieces(
  pieces: readonly Ruler[],
  region: Shape,
  fits: (rulers: readonly Ruler[]) => boolean,
): Ruler[] {
  let rulers = [...pieces];
  for (const axis of range(region.length).reverse()) {
    rulers = grow(rulers, region, [axis], fits);
    if (partsOf(at(rulers, axis), at(region, axis)) > 1) break;
  }
  return rulers;
}

/** An object store answers slowly, but many requests at a time, which libtiledb makes of one large read. */
export function chooseReadAhead(feed: Feed, pieces: readonly Ruler[], region: Shape, bytes: number): Ruler[] {
  return runsOfPieces(pieces, region, (rulers) => pieceCost([feed], 0, rulers, region) <= bytes);
}
