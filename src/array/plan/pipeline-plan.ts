import { type Box, type Shape, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { at, largest, product, range, sum } from "../../core/lists.js";
import { KiB, MiB } from "../../core/sizes.js";
import type { LoweringContext } from "../../graph/lazy.js";
import type { Input } from "../../graph/task.js";
import { cellsDecoded } from "../../tiledb/geometry.js";
import { view } from "../expr/build.js";
import { coverOf, relativeTo } from "../expr/cover.js";
import { type Cuts, longestParts, type Ruler } from "../expr/cuts.js";
import type { Node } from "../expr/nodes.js";
import { boxTransform, keyOfTransform, noAxis, type Transform } from "../expr/transform.js";
import { type Binding, type FeedView, hullOf, type PipelineDescription } from "../run/descriptions.js";
import {
  amplification,
  type Feed,
  groupFeeds,
  hullBytes,
  isRemote,
  type LeafSuppliers,
  readingBytes,
  sourceOf,
  transformOf,
} from "./feeds.js";
import { fragmentCostOf, fragmentRemedy, openBytesOf } from "./fragment-costs.js";
import type { BlockSupply } from "./grids.js";
import { choosePieces, chooseReadAhead, extentOf, mainFeeds, orderThrough, runsOfPieces } from "./pieces.js";
import { compileProgram, type ProgramOutput } from "./program.js";
import { type Division, samplePieces, type Work } from "./regions.js";

/** What planning a pipeline needs of the planner. */
export interface Suppliers extends LeafSuppliers {
  readonly run: LoweringContext;
  /** Plans a stage that only reads a view of a stored array, for one consumer. */
  readOnce(node: Node): BlockSupply;
}

export interface PipelineRequest {
  readonly outputs: readonly ProgramOutput[];
  /** Regions that are fixed beforehand, or how to choose them. */
  readonly regions: Cuts | ((work: Work) => Division);
  /** The order of the axes in the targets' memory. Absent if there are only reductions, which suit any. */
  readonly targetOrder: readonly number[] | undefined;
  readonly mayShareReads: boolean;
  /** Whether the boxes that are asked for reach beyond the regions, into each other. */
  readonly overlaps?: boolean;
}

/** Whether the pieces would decode the same tiles so often that reading them once into blocks is better. */
function isWasteful(feed: Feed, shape: Shape, sample: Cuts): boolean {
  const source = sourceOf(feed);
  if (!source) return false;
  const factor = amplification(feed, source, sample);
  return (
    factor >= 1.5 &&
    (factor - 1) * cellsDecoded(source, hullOf(feed, wholeBox(shape))) * feed.itemSize >= 4 * MiB
  );
}

function throughBlocks(feed: Feed, suppliers: Suppliers): Feed {
  // A step shorter than a tile would cut across tiles in its turn.
  const cover = coverOf(
    feed.views.map(({ transform }) => transform),
    (axis, step) => step >= (sourceOf(feed)?.tile[axis] ?? 1),
  );
  const views = feed.views.map(({ span, transform }) => ({ span, transform: relativeTo(cover, transform) }));
  return { ...feed, views, supply: { kind: "blocks" }, blocks: suppliers.readOnce(view(feed.leaf, cover)) };
}

const cellOrderOf = (feed: Feed): readonly number[] =>
  sourceOf(feed)?.cellOrder ?? range(feed.leaf.shape.length);

/** Whether the program's fastest axis is not the view's, when both are long enough for that to hurt. */
function crossesGrain(feed: Feed, transform: Transform, order: readonly number[], extent: Shape): boolean {
  const isLong = (axis: number): boolean => at(extent, axis) >= 8;
  const walked = order.findLast((axis) => at(extent, axis) > 1);
  const densest = orderThrough(transform, cellOrderOf(feed)).findLast(isLong);
  if (feed.supply.kind === "positions" || walked === undefined || densest === undefined) return false;
  return isLong(walked) && walked !== densest && transform.axes[walked] !== noAxis;
}

/** Between scans a task sees whether it should stop. */
const piecesPerScan = 16;

/** A scan reads only plain dense arrays on a local disk. */
const suitsScan = (feed: Feed): boolean => !sourceOf(feed)?.fill && !isRemote(feed);

function isRowMajorBox(feed: Feed): boolean {
  const { shape, origin } = transformOf(feed);
  const isBox =
    shape.length === origin.length &&
    keyOfTransform(transformOf(feed)) === keyOfTransform(boxTransform({ start: origin, shape }));
  return isBox && (feed.blocks !== undefined || (sourceOf(feed)?.cellOrder[0] === 0 && !isRemote(feed)));
}

/** The remedy for an operation that runs these pipelines. */
export const remedyAmong = (pipelines: readonly PipelinePlan[]): string | undefined =>
  pipelines.find(({ remedy }) => remedy !== undefined)?.remedy;

/** How to evaluate some values of one shape: the feeds, the program, and the cutting into tasks and pieces. */
export class PipelinePlan {
  readonly description: PipelineDescription;
  readonly feeds: readonly Feed[];
  readonly division: Division;
  /** The size of a cell of each output. */
  readonly itemSizes: readonly number[];
  /** What one task needs for its buffers, and libtiledb for its own. */
  readonly scratchBytes: number;
  /** What would make `scratchBytes` much less, if anything but smaller tiles would. */
  readonly remedy: string | undefined;
  /** The boxes that tasks have been made for. */
  readonly regions: Box[] = [];

  constructor(
    { outputs, regions, targetOrder, mayShareReads, overlaps }: PipelineRequest,
    suppliers: Suppliers,
  ) {
    const values = outputs.map(({ values }) => at(values, 0));
    const { shape } = at(values, 0);
    this.itemSizes = values.map(({ dtype }) => itemSize(dtype));
    const cellBytes = largest(this.itemSizes);
    const bounds = typeof regions === "function" ? shape : longestParts(regions);
    const { instructions, loads } = compileProgram(outputs);

    let feeds = groupFeeds(loads, suppliers);
    let pieces: Ruler[];
    // Taking one feed through blocks may change the pieces, and with them the case for another.
    for (;;) {
      pieces = choosePieces(feeds, shape, bounds, cellBytes);
      this.division =
        typeof regions === "function" ? regions({ shape, feeds, pieces, cellBytes }) : { regions };
      const sample = samplePieces(pieces, this.division.regions);
      const wasteful = mayShareReads
        ? feeds.filter((feed) => (overlaps && sourceOf(feed)) || isWasteful(feed, shape, sample))
        : [];
      if (wasteful.length === 0) break;
      feeds = feeds.map((feed) => (wasteful.includes(feed) ? throughBlocks(feed, suppliers) : feed));
    }

    const [leader] = mainFeeds(feeds, shape);
    const order =
      targetOrder ?? (leader ? orderThrough(transformOf(leader), cellOrderOf(leader)) : range(shape.length));
    const extent = extentOf(pieces, longestParts(this.division.regions));
    const { usableBytes, workers } = suppliers.run;
    const readAheadBytes = Math.min(64 * MiB, usableBytes / workers / 8 / feeds.filter(isRemote).length);
    const isTurned = (feed: Feed, { transform }: FeedView): boolean =>
      crossesGrain(feed, transform, order, extent);
    const region = longestParts(this.division.regions);
    const canScan =
      shape.length > 0 &&
      feeds.every((feed) => suitsScan(feed) && !feed.views.some((item) => isTurned(feed, item)));
    this.feeds = feeds;
    this.description = {
      program: instructions,
      pieces,
      scans: canScan
        ? runsOfPieces(
            pieces,
            region,
            (rulers) =>
              product(
                rulers.map(({ period }, axis) =>
                  Math.ceil(Math.min(period, at(region, axis)) / at(pieces, axis).period),
                ),
              ) <= piecesPerScan,
          )
        : undefined,
      isPlainCopy:
        instructions.length === 2 && instructions[1]?.action === "store" && feeds.some(isRowMajorBox),
      order,
      feeds: feeds.map((feed) => ({
        supply: feed.supply,
        itemSize: feed.itemSize,
        isSmall: hullBytes(feed, region) <= 256 * KiB,
        readAhead: isRemote(feed)
          ? chooseReadAhead(feed, pieces, longestParts(this.division.regions), readAheadBytes)
          : undefined,
        views: feed.views.map((item) => ({
          ...item,
          isTurned: isTurned(feed, item),
        })),
      })),
    };
    const scratch = this.#measureScratch(extent);
    this.scratchBytes = scratch.bytes;
    this.remedy = scratch.remedy;
  }

  /** The blocks that a task needs in order to evaluate a box. */
  bind(box: Box): { binding: Binding; inputs: Input[] } {
    this.regions.push(box);
    const supplied = this.feeds.flatMap((feed) => (feed.blocks ? [feed.blocks.over(hullOf(feed, box))] : []));
    return { binding: supplied.map(({ cuts }) => cuts), inputs: supplied.flatMap(({ inputs }) => inputs) };
  }

  #measureScratch(extent: Shape): { bytes: number; remedy: string | undefined } {
    const { pieces, scans, feeds } = this.description;
    const turned = feeds.map(
      (feed) => feed.views.filter(({ isTurned }) => isTurned).length * product(extent) * feed.itemSize,
    );
    const { regions } = this.division;
    const reads = this.feeds.map((feed, index) => ({
      feed,
      rulers:
        at(feeds, index).readAhead ?? (feed.blocks && at(feeds, index).isSmall ? (scans ?? pieces) : pieces),
    }));
    const buffers = reads.map(({ feed, rulers }) =>
      feed.supply.kind === "inline" ? 0 : hullBytes(feed, extentOf(rulers, longestParts(regions))),
    );
    const reading = reads.map(({ feed, rulers }) =>
      feed.supply.kind === "stored"
        ? readingBytes(feed, feed.supply.source, samplePieces(rulers, regions))
        : 0,
    );
    const costs = reads.flatMap(
      ({ feed, rulers }) => fragmentCostOf(feed, extentOf(rulers, longestParts(regions))) ?? [],
    );
    const mostReading = largest([...reading, ...costs.map((cost) => cost.readingBytes)]);
    const bytes = sum(turned) + sum(buffers) + openBytesOf(costs) + mostReading;
    return { bytes, remedy: fragmentRemedy(costs, bytes) };
  }
}
