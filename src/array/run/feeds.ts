// Each feed brings the cells that one piece needs into memory.
import { addon } from "../../core/addon.js";
import type { BlockGrid, Memory } from "../../core/addon-types.js";
import { type Block, isPooled, type PooledBlock, readBlockBox } from "../../core/blocks.js";
import { type Box, cellsIn, contains, intersect, ravelIndex, wholeBox } from "../../core/boxes.js";
import { denseLayout, type Layout, stridedBufferAt } from "../../core/layouts.js";
import { at } from "../../core/lists.js";
import type { StridedArray } from "../../core/ndarrays.js";
import type { TaskContext } from "../../graph/task.js";
import { cellsDecoded } from "../../tiledb/geometry.js";
import type { Reader } from "../../tiledb/reader.js";
import type { Source } from "../../tiledb/source.js";
import { boxAt, countsOf, type Cuts, indicesIn, partsTouching } from "../expr/cuts.js";

/** Gives memory that holds at least the cells of a box, until it is next called. A stored feed can be told where. */
export type Feed = (
  hull: Box,
  into?: Memory,
) => Layout<Memory | undefined> | Promise<Layout<Memory | undefined>>;

/** Memory that a task uses over and over. */
export class Scratch {
  readonly #context: TaskContext;
  #block: PooledBlock | undefined;

  constructor(context: TaskContext) {
    this.#context = context;
  }

  atLeast(bytes: number): number {
    if (this.#block && this.#block.bytes >= bytes) return this.#block.id;
    if (this.#block) this.#context.blocks.free(this.#block);
    this.#block = this.#context.blocks.allocate(bytes);
    return this.#block.id;
  }
}

/** A source that is broadcast shows piece after piece the same cells. */
function reusingLast(load: Feed): Feed {
  let last: { hull: Box; layout: ReturnType<Feed> } | undefined;
  return (hull, into) => {
    if (into !== undefined) return load(hull, into);
    if (!last || !contains(last.hull, hull)) last = { hull, layout: load(hull) };
    return last.layout;
  };
}

export const positionsFeed: Feed = () => ({ memory: undefined, start: [0], offset: 0, strides: [1] });

export function inlineFeed({ data, shape, stride, offset }: StridedArray): Feed {
  const layout = { memory: data, start: wholeBox(shape).start, offset, strides: stride };
  return () => layout;
}

export function storedFeed(source: Source, itemSize: number, reader: Reader, context: TaskContext): Feed {
  const scratch = new Scratch(context);
  return reusingLast(async (hull, into) => {
    const memory = into ?? scratch.atLeast(cellsIn(hull) * itemSize);
    await reader.read(source, hull, memory);
    context.io.bytesRead += cellsDecoded(source, hull) * itemSize;
    return denseLayout(memory, hull, source.cellOrder);
  });
}

/** The blocks that a task has of one feed. */
export interface HeldBlocks {
  readonly cuts: Cuts;
  readonly blocks: readonly Block[];
  /** The blocks as the addon takes them, unless some are on file. */
  readonly grid: BlockGrid | undefined;
}

export function holdBlocks(cuts: Cuts, blocks: readonly Block[]): HeldBlocks {
  const grid = blocks.every(isPooled) ? { cuts, blocks: blocks.map(({ id }) => id) } : undefined;
  return { cuts, blocks, grid };
}

export function copyFromBlocks(
  { cuts, blocks, grid }: HeldBlocks,
  hull: Box,
  itemSize: number,
  target: Layout,
): void {
  if (grid && cellsIn(hull) > 0) {
    addon().copyFromBlocks(grid, hull, itemSize, stridedBufferAt(target, hull.start));
    return;
  }
  const counts = countsOf(cuts);
  for (const index of indicesIn(partsTouching(cuts, hull))) {
    const box = boxAt(cuts, index);
    readBlockBox(at(blocks, ravelIndex(index, counts)), box, intersect(box, hull), itemSize, target);
  }
}

export function blocksFeed(held: HeldBlocks, itemSize: number, context: TaskContext): Feed {
  const [scratch, { cuts, blocks }] = [new Scratch(context), held];
  return reusingLast((hull) => {
    const touched = partsTouching(cuts, hull);
    const first = at(blocks, ravelIndex(touched.start, countsOf(cuts)));
    if (cellsIn(touched) === 1 && isPooled(first)) return denseLayout(first.id, boxAt(cuts, touched.start));
    const gathered = denseLayout(scratch.atLeast(cellsIn(hull) * itemSize), hull);
    copyFromBlocks(held, hull, itemSize, gathered);
    return gathered;
  });
}
