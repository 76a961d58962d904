// Groups a program's loads into feeds, and says what reading one costs.
import { type Box, cellsIn, type Shape, stopOf, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { at, largest, product, range, sameItems, sum } from "../../core/lists.js";
import { KiB } from "../../core/sizes.js";
import type { PlanCopies } from "../../graph/plan-copies.js";
import { cellsDecoded, tileRange } from "../../tiledb/geometry.js";
import type { Source } from "../../tiledb/source.js";
import { isLocalPath } from "../../tiledb/uris.js";
import { boxAt, type Cuts } from "../expr/cuts.js";
import type { Node } from "../expr/nodes.js";
import type { Transform } from "../expr/transform.js";
import { type FeedDescription, type FeedView, hullOf } from "../run/descriptions.js";
import type { BlockSupply } from "./grids.js";
import type { Load } from "./program.js";
import { supplyFromMemory } from "./uploads.js";

export interface Feed extends Omit<FeedDescription, "isSmall" | "readAhead"> {
  readonly leaf: Node;
  /** Present if the supply is of blocks. */
  readonly blocks?: BlockSupply;
}

export const sourceOf = ({ supply }: Feed): Source | undefined =>
  supply.kind === "stored" ? supply.source : undefined;

/** The transform that stands for all of a feed's, which differ only in their origins. */
export const transformOf = ({ views }: Feed): Transform => at(views, 0).transform;

/** Where a pipeline gets the leaves that it does not read from storage. */
export interface LeafSuppliers {
  blocksOf(node: Node): BlockSupply;
  /** Absent for a pipeline that will not run. */
  readonly copies?: PlanCopies;
}

function supplyOf(leaf: Node, suppliers: LeafSuppliers): Pick<Feed, "supply" | "blocks"> {
  if (leaf.kind === "positions") return { supply: { kind: "positions" } };
  if (leaf.kind === "stored") return { supply: { kind: "stored", source: leaf.source } };
  if (leaf.kind === "memory") return supplyFromMemory(leaf, suppliers.copies);
  return { supply: { kind: "blocks" }, blocks: suppliers.blocksOf(leaf) };
}

function isNear(leaf: Node, first: Transform, second: Transform): boolean {
  const reach = (axis: number): number => (leaf.kind === "stored" ? at(leaf.source.tile, axis) : 8);
  return (
    sameItems(first.axes, second.axes) &&
    sameItems(first.steps, second.steps) &&
    first.origin.every((position, axis) => Math.abs(position - at(second.origin, axis)) <= reach(axis))
  );
}

export function groupFeeds(loads: readonly Load[], suppliers: LeafSuppliers): Feed[] {
  const groups: { leaf: Node; views: FeedView[] }[] = [];
  for (const [span, { leaf, transform }] of loads.entries()) {
    const near = groups.find(
      (group) => group.leaf === leaf && group.views.every((view) => isNear(leaf, view.transform, transform)),
    );
    if (near) near.views.push({ span, transform });
    else groups.push({ leaf, views: [{ span, transform }] });
  }
  return groups.map((group) => ({
    ...group,
    itemSize: itemSize(group.leaf.dtype),
    ...supplyOf(group.leaf, suppliers),
  }));
}

/** The bytes of the source under a part of the stage of this shape. */
export function hullBytes(feed: Feed, extent: Shape): number {
  return feed.supply.kind === "positions" ? 0 : cellsIn(hullOf(feed, wholeBox(extent))) * feed.itemSize;
}

export const tileBytes = (feed: Feed): number => product(sourceOf(feed)?.tile ?? []) * feed.itemSize;

// What libtiledb spends on a tile besides its cells, in time or in memory, as bytes.
const tileOverhead = 4 * KiB;

/** The bytes that it takes to bring in a box of the stage, which for a stored array are those of whole tiles. */
export function costOf(feed: Feed, box: Box): number {
  const source = sourceOf(feed);
  if (!source) return hullBytes(feed, box.shape);
  const hull = hullOf(feed, box);
  const tiles = source.tile
    .map((_, axis) => tileRange(source, hull, axis))
    .map(([first, last]) => last - first + 1);
  return product(tiles) * Math.max(tileBytes(feed), tileOverhead);
}

const firstPart = (cuts: Cuts): Box =>
  boxAt(
    cuts,
    cuts.map(() => 0),
  );

/** The first part of a grid, stretched or moved along one axis. */
function withAxis(box: Box, axis: number, start: number, stop: number): Box {
  return { start: box.start.with(axis, start), shape: box.shape.with(axis, stop - start) };
}

function partsAlong(cuts: Cuts, axis: number): Box[] {
  const [first, positions] = [firstPart(cuts), at(cuts, axis)];
  return range(positions.length - 1).map((part) =>
    withAxis(first, axis, at(positions, part), at(positions, part + 1)),
  );
}

/** The bytes that libtiledb decodes to read each part of a grid in turn. Axes multiply, so it walks only the edges. */
export function decodedBytes(feed: Feed, source: Source, pieces: Cuts): number {
  const decoded = (box: Box): number => cellsDecoded(source, hullOf(feed, box));
  const base = decoded(firstPart(pieces));
  return (
    pieces.reduce((cells, _, axis) => (cells * sum(partsAlong(pieces, axis).map(decoded))) / base, base) *
    feed.itemSize
  );
}

/** How many times, on average, reading the parts of a grid decodes each tile. */
export function amplification(feed: Feed, source: Source, pieces: Cuts): number {
  const decoded = (box: Box): number => cellsDecoded(source, hullOf(feed, box));
  const first = firstPart(pieces);
  const ratios = pieces.map((positions, axis) => {
    const row = withAxis(first, axis, at(first.start, axis), positions.at(-1) ?? stopOf(first, axis));
    return Math.max(1, sum(partsAlong(pieces, axis).map(decoded)) / decoded(row));
  });
  return product(ratios);
}

/** libtiledb holds each cell that it reads twice: as stored, and decoded. */
export function heldPerCell({ dtype, dimensions = [], fill }: Source): number {
  // A sparse array stores coordinates too, and a nullable one a byte more for each cell.
  return (
    2 * (itemSize(dtype) + sum(dimensions.map((dimension) => itemSize(dimension.dtype))) + (fill ? 2 : 0))
  );
}

export const heldPerTile = (source: Source): number =>
  product(source.tile) * heldPerCell(source) + tileOverhead;

/** What libtiledb itself holds to read the worst part of a grid, where no fragments overlap. */
export function readingBytes(feed: Feed, source: Source, pieces: Cuts): number {
  const hulls = pieces.flatMap((_, axis) => partsAlong(pieces, axis)).map((box) => hullOf(feed, box));
  const tiles = source.tile.map((_, axis) => {
    const counts = hulls
      .map((hull) => tileRange(source, hull, axis))
      .map(([first, last]) => last - first + 1);
    return largest(counts, 1);
  });
  return product(tiles) * heldPerTile(source);
}

export const isRemote = (feed: Feed): boolean =>
  feed.supply.kind === "stored" && !isLocalPath(feed.supply.source.pinned.location.uri);
