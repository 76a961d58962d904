// How each kind of input gives the addon its cells. The addon reads local sources and blocks in memory by itself.
// Anything else is first loaded into a buffer from here.
import { addon } from "../../core/addon.js";
import type { Boundaries, Memory, NativeCells } from "../../core/addon-types.js";
import { type Block, type BlockScope, isPooled, type PooledBlock, readBlockBox } from "../../core/blocks.js";
import { type Box, cellsIn, contains, indicesIn, intersect, ravelIndex } from "../../core/boxes.js";
import {
  axisOfBoundaries,
  boundaryAt,
  boxAt,
  type Grid,
  partCounts,
  partsTouching,
  wholePartsAround,
  within,
} from "../../core/grid.js";
import { denseLayout, type Layout, stridedBufferAt } from "../../core/layouts.js";
import { at } from "../../core/lists.js";
import { isDense } from "../../core/ndarrays.js";
import { MiB } from "../../core/sizes.js";
import { cellsDecoded, type Source, type SourceReader, tileShapeOf } from "../../core/storage.js";
import { noteReader, type TaskContext } from "../../graph/task.js";
import { inputBox, type InputDescription } from "./descriptions.js";

/** The pieces that the addon is given in one call. */
export interface PieceGroup {
  /** The box that the pieces make together. */
  readonly box: Box;
  readonly pieceCount: number;
  /** The box that is being evaluated, beyond which nothing is read ahead. */
  readonly whole: Box;
}

/** One input of a pipeline, for the length of one read by one task. */
export interface OpenInput {
  /** Whether the addon can be given many pieces at once, without more memory than the planner has allowed for. */
  readonly allowsManyPieces: boolean;
  /** Lends the addon's way to the cells that some pieces need. */
  lend<T>(group: PieceGroup, use: (cells: NativeCells) => Promise<T>): Promise<T>;
  /**
   * Puts the cells for a box of a plain copy straight in their place, if that beats taking them a piece at a time.
   * @returns Whether it did.
   */
  copyTo?(box: Box, pieceCount: number, target: Layout): boolean | Promise<boolean>;
}

/** Reading two small pieces straight into their place takes no more memory than reading one through a buffer. */
const directRead = { mostPieces: 2, mostBytes: 4 * MiB };

/** A buffer that a task uses over and over. */
export class Scratch {
  readonly #blocks: BlockScope;
  #block: PooledBlock | undefined;

  constructor(blocks: BlockScope) {
    this.#blocks = blocks;
  }

  /** Memory of at least this size. Its content is lost if it has to grow. */
  reserve(bytes: number): Memory {
    if (this.#block && this.#block.bytes >= bytes) return this.#block.id;
    if (this.#block) this.#blocks.free(this.#block);
    this.#block = this.#blocks.allocate(bytes);
    return this.#block.id;
  }
}

/**
 * A function that loads a box into a buffer, unless the last load holds it already, as it does for a broadcast input.
 */
function bufferedLoader(
  blocks: BlockScope,
  itemSize: number,
  order: readonly number[] | undefined,
  load: (box: Box, target: Layout) => void | Promise<void>,
): (box: Box) => Promise<NativeCells> {
  const scratch = new Scratch(blocks);
  let last: { box: Box; layout: Layout } | undefined;
  return async (box) => {
    if (!last || !contains(last.box, box)) {
      last = { box, layout: denseLayout(scratch.reserve(cellsIn(box) * itemSize), box, order) };
      await load(box, last.layout);
    }
    return { layout: last.layout };
  };
}

/** An input whose cells are all in one place already. */
export function fixedInput(layout: Layout<Memory | undefined>): OpenInput {
  return { allowsManyPieces: true, lend: (_group, use) => use({ layout }) };
}

/** Without memory, the offset of each cell is its value. */
export const positionsInput = fixedInput({ memory: undefined, start: [0], offset: 0, strides: [1] });

/** The memory of just the cells of a box, if they lie side by side in row-major order and can be named from here. */
function contiguousMemory(target: Layout, box: Box): Memory | undefined {
  const [data, offset, stride] = stridedBufferAt(target, box.start);
  if (!isDense({ data, offset, stride, shape: box.shape })) return undefined;
  if (typeof data === "object") return data.subarray(offset, offset + cellsIn(box));
  return offset === 0 ? data : undefined;
}

/**
 * An input that is read from storage.
 * @param isNative Whether the addon is to read the source. If not, it is read from here, and kept from piece to piece.
 */
export function sourceInput(
  description: InputDescription,
  { source, reader }: { source: Source; reader: SourceReader },
  isNative: boolean,
  { blocks, io }: TaskContext,
): OpenInput {
  const { itemSize, readAhead } = description;
  const read = async (box: Box, memory: Memory): Promise<void> => {
    await reader.read(box, memory);
    io.bytesRead += cellsDecoded(source, box) * itemSize;
    noteReader(io, reader.use?.());
  };
  const firstTileShape = source.tiles.map((axis) => boundaryAt(axis, 1));
  const tiling = { shape: source.shape, tileShape: tileShapeOf(source), firstTileShape };
  const load = bufferedLoader(blocks, itemSize, source.cellOrder, (box, { memory }) => read(box, memory));
  return {
    allowsManyPieces: isNative,
    async lend({ box, pieceCount, whole }, use) {
      if (isNative && reader.withNativeReader) {
        const result = await reader.withNativeReader(pieceCount, (native) => use({ reader: native, tiling }));
        noteReader(io, reader.use?.());
        return result;
      }
      const wanted = readAhead ? wholePartsAround(within(readAhead, whole), box) : box;
      return use(await load(inputBox(description, wanted)));
    },
    async copyTo(box, pieceCount, target) {
      if (pieceCount > directRead.mostPieces || cellsIn(box) * itemSize > directRead.mostBytes) return false;
      const memory = contiguousMemory(target, box);
      if (memory === undefined) return false;
      await read(inputBox(description, box), memory);
      return true;
    },
  };
}

/** Copies a box out of a grid of blocks, of which some are on file. */
function copyFromFiles(
  grid: Grid,
  blocks: readonly Block[],
  box: Box,
  itemSize: number,
  target: Layout,
): void {
  const counts = partCounts(grid);
  for (const index of indicesIn(partsTouching(grid, box))) {
    const part = boxAt(grid, index);
    readBlockBox(at(blocks, ravelIndex(index, counts)), part, intersect(part, box), itemSize, target);
  }
}

/** An input that comes as blocks of an earlier stage, in row-major order. */
export function blocksInput(
  description: InputDescription,
  boundaries: Boundaries,
  given: readonly Block[],
  { blocks }: TaskContext,
): OpenInput {
  const { itemSize, isSmall } = description;
  const inMemory = given.every(isPooled) ? { boundaries, blocks: given.map(({ id }) => id) } : undefined;
  const grid = inMemory ? [] : boundaries.map(axisOfBoundaries);
  const copy = (box: Box, target: Layout): void => {
    if (inMemory) addon().copyFromBlocks(inMemory, box, itemSize, stridedBufferAt(target, box.start));
    else copyFromFiles(grid, given, box, itemSize, target);
  };
  const load = bufferedLoader(blocks, itemSize, undefined, copy);
  return {
    // The addon cannot read blocks that are on file, so all that a call needs of those is loaded beforehand.
    allowsManyPieces: inMemory !== undefined || isSmall,
    lend: async ({ box }, use) =>
      use(inMemory ? { blocks: inMemory } : await load(inputBox(description, box))),
    copyTo(box, _pieceCount, target) {
      const needed = inputBox(description, box);
      const [, offset] = stridedBufferAt(target, box.start);
      copy(needed, { ...target, start: needed.start, offset });
      return true;
    },
  };
}
