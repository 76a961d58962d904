// Streams a box through a fused program, a piece at a time. JavaScript steers, and touches no cell;
// for plain reads of dense arrays and blocks in memory, it hands the addon many pieces at once.
import { addon } from "../../core/addon.js";
import type { GroupWindow, Memory, Program, ScanFeed, StridedBuffer } from "../../core/addon-types.js";
import { type Box, cellsIn, denseStrides } from "../../core/boxes.js";
import { type Layout, stridedBufferAt } from "../../core/layouts.js";
import { at, product, sum } from "../../core/lists.js";
import { isDense } from "../../core/ndarrays.js";
import { MiB } from "../../core/sizes.js";
import type { RunScope, TaskContext, TaskResult } from "../../graph/task.js";
import { layoutOf } from "../../tiledb/geometry.js";
import type { Reader } from "../../tiledb/reader.js";
import { sharedReader } from "../../tiledb/readers.js";
import { boxesOf, countsOf, cutBox, type Cuts, partAround } from "../expr/cuts.js";
import { sourcePosition, viewStrides } from "../expr/transform.js";
import { type Binding, type FeedDescription, hullOf, type PipelineDescription } from "./descriptions.js";
import {
  blocksFeed,
  copyFromBlocks,
  type Feed,
  type HeldBlocks,
  holdBlocks,
  inlineFeed,
  positionsFeed,
  Scratch,
  storedFeed,
} from "./feeds.js";

/** Evaluates the program over a box. Each target receives one of its outputs. */
export type Fill = (box: Box, targets: readonly Layout[]) => Promise<void>;

/** Reading two small pieces straight into their target takes no more memory than one does through a buffer. */
const oneReadBytes = 4 * MiB;

export class Pipeline {
  readonly #description: PipelineDescription;
  readonly #program: Program;
  readonly #readers: (Reader | undefined)[];
  readonly #scanned: Pick<ScanFeed, "itemSize" | "views">[];

  constructor(description: PipelineDescription, scope: RunScope, groups?: GroupWindow) {
    this.#description = description;
    this.#program = addon().compileProgram(description.program, groups);
    this.#scanned = description.feeds.map(({ itemSize, views }) => ({
      itemSize,
      views: views.map(({ span, transform: { origin, axes, steps } }) => ({ span, origin, axes, steps })),
    }));
    this.#readers = description.feeds.map(({ supply }) => {
      if (supply.kind !== "stored") return undefined;
      const { location } = supply.source.pinned;
      return sharedReader(scope, location);
    });
  }

  /** Readies the pipeline for one task. It takes the inputs that it needs from the front of `inputs`. */
  open(binding: Binding, inputs: TaskResult[], context: TaskContext): Fill {
    const { feeds, pieces, scans, isPlainCopy } = this.#description;
    const held = binding.map((cuts) =>
      holdBlocks(
        cuts,
        inputs.splice(0, product(countsOf(cuts))).map((input) => at(input.blocks, 0)),
      ),
    );
    if (isPlainCopy && held.length > 0) {
      return (box, targets) => {
        const [feed, target] = [at(feeds, 0), at(targets, 0)];
        const hull = hullOf(feed, box);
        copyFromBlocks(at(held, 0), hull, feed.itemSize, {
          ...target,
          start: hull.start,
          offset: stridedBufferAt(target, box.start)[1],
        });
        return Promise.resolve();
      };
    }
    const heldBy = feeds.map(({ supply }) => (supply.kind === "blocks" ? held.shift() : undefined));
    const opened = feeds.map(({ supply, itemSize }, index): Feed => {
      if (supply.kind === "positions") return positionsFeed;
      if (supply.kind === "inline") return inlineFeed(supply.array);
      if (supply.kind === "stored")
        return storedFeed(supply.source, itemSize, this.#readers[index] as Reader, context);
      return blocksFeed(heldBy[index] as HeldBlocks, itemSize, context);
    });
    const turnings = feeds.map(({ views }) =>
      views.map(({ isTurned }) => (isTurned ? new Scratch(context) : undefined)),
    );

    // The addon cannot read blocks that are on file, so a scan must be brought all their cells beforehand.
    const canScan = heldBy.every((blocks, index) => !blocks || blocks.grid || at(feeds, index).isSmall);
    const ready = heldBy.flatMap((blocks, index) =>
      blocks?.grid ? [{ ...blocks.grid, ...at(this.#scanned, index) }] : [],
    );
    const spanCount = sum(feeds.map(({ views }) => views.length));
    const scan = async (part: Box, targets: readonly Layout[]): Promise<void> => {
      const spans = new Array<StridedBuffer>(spanCount);
      for (const [index, feed] of feeds.entries()) {
        if (feed.supply.kind !== "stored" && !heldBy[index]?.grid)
          this.#addSpans(feed, await at(opened, index)(hullOf(feed, part)), [], part, spans);
      }
      context.checkStop();
      const all = [...spans, ...targets.map((target) => stridedBufferAt(target, part.start))];
      context.io.bytesRead += await this.#scan(cutBox(pieces, part), all, ready);
    };

    return async (box, targets) => {
      const isOneRead =
        isPlainCopy &&
        cellsIn(box) * at(feeds, 0).itemSize <= oneReadBytes &&
        product(countsOf(cutBox(pieces, box))) <= 2;
      const whole = isOneRead ? this.#directTarget(box, targets) : undefined;
      if (whole !== undefined) {
        await at(opened, 0)(hullOf(at(feeds, 0), box), whole);
        return;
      }
      if (scans && canScan && !(isPlainCopy && typeof at(targets, 0).memory === "object")) {
        for (const part of boxesOf(cutBox(scans, box))) await scan(part, targets);
        return;
      }
      for (const piece of boxesOf(cutBox(pieces, box))) {
        context.checkStop();
        const direct = this.#directTarget(piece, targets);
        if (direct !== undefined) {
          await at(opened, 0)(hullOf(at(feeds, 0), piece), direct);
          continue;
        }
        const spans: StridedBuffer[] = [];
        for (const [index, feed] of feeds.entries()) {
          const layout = await at(
            opened,
            index,
          )(hullOf(feed, feed.readAhead ? partAround(feed.readAhead, piece, box) : piece));
          this.#addSpans(feed, layout, at(turnings, index), piece, spans);
        }
        for (const target of targets) spans.push(stridedBufferAt(target, piece.start));
        addon().runProgram(this.#program, this.#inOrder(piece.shape), spans.map(this.#orderSpan));
      }
    };
  }

  /** Borrows the array of each stored feed in turn, and then has the addon do the rest. */
  async #scan(
    cuts: Cuts,
    spans: readonly (StridedBuffer | undefined)[],
    ready: readonly ScanFeed[],
    from = 0,
  ): Promise<number> {
    const { feeds, order } = this.#description;
    const index = feeds.findIndex(({ supply }, place) => place >= from && supply.kind === "stored");
    const supply = feeds[index]?.supply;
    if (supply?.kind !== "stored") return addon().scan(this.#program, cuts, order, ready, spans);
    const { pinned, attribute, shape, origin, tile, tileOffset, cellOrder } = supply.source;
    const described = {
      ...at(this.#scanned, index),
      attribute,
      shape,
      origin,
      tile,
      tileOffset,
      cellOrder,
      layout: layoutOf(supply.source),
    };
    return (this.#readers[index] as Reader).use(pinned, product(countsOf(cuts)), (array) =>
      this.#scan(cuts, spans, [...ready, { ...described, array }], index + 1),
    );
  }

  /** Where a plain copy of a stored piece can be read to, with no buffer in between. */
  #directTarget(piece: Box, targets: readonly Layout[]): Memory | undefined {
    if (!this.#description.isPlainCopy) return undefined;
    const [data, offset, stride] = stridedBufferAt(at(targets, 0), piece.start);
    if (!isDense({ data, offset, stride, shape: piece.shape })) return undefined;
    return typeof data === "object"
      ? data.subarray(offset, offset + cellsIn(piece))
      : offset === 0
        ? data
        : undefined;
  }

  #addSpans(
    description: FeedDescription,
    layout: Layout<Memory | undefined>,
    turnings: readonly (Scratch | undefined)[],
    piece: Box,
    spans: StridedBuffer[],
  ): void {
    for (const [index, { span, transform }] of description.views.entries()) {
      const [memory, offset] = stridedBufferAt(layout, sourcePosition(transform, piece.start));
      const direct: StridedBuffer = [memory, offset, viewStrides(transform, layout.strides)];
      const scratch = turnings[index];
      spans[span] = scratch ? this.#turn(direct, piece, description.itemSize, scratch) : direct;
    }
  }

  #turn(source: StridedBuffer, piece: Box, itemSize: number, scratch: Scratch): StridedBuffer {
    const turned: StridedBuffer = [
      scratch.atLeast(cellsIn(piece) * itemSize),
      0,
      denseStrides(piece.shape, this.#description.order),
    ];
    addon().copyCells(this.#inOrder(piece.shape), itemSize, this.#orderSpan(turned), this.#orderSpan(source));
    return turned;
  }

  /** Lengths or strides in the order that the program walks. A single cell is given one axis to walk. */
  #inOrder(values: readonly number[]): number[] {
    return values.length === 0 ? [1] : this.#description.order.map((axis) => at(values, axis));
  }

  readonly #orderSpan = ([memory, offset, strides]: StridedBuffer): StridedBuffer => [
    memory,
    offset,
    this.#inOrder(strides),
  ];
}
