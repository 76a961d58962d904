// The memory that libtiledb takes to read an attribute. It decodes each tile that a read touches, of every fragment,
// before it merges them. So a piece of one 2 MiB tile takes 4 MiB in one fragment, and 400 MiB under 100 fragments.
// Where fragments could matter, they are listed before the read is planned.
import { type Box, cellsIn, contains, intersect, stopOf } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { boundaryAt, partAt, partsTouching, regularSize } from "../../core/grid.js";
import { at, largest, product, sum } from "../../core/lists.js";
import { formatCount, KiB } from "../../core/sizes.js";
import { type ReadMemory, type ReadPattern, tileShapeOf } from "../../core/storage.js";
import type { PinnedAttribute } from "../attributes.js";
import { type FragmentIndex, indexFragments, type StoredBox } from "./fragment-index.js";

/** What an open array keeps for each of its fragments, as measured. */
export const fragmentBytes = 20 * KiB;
/** What libtiledb spends on a tile besides its cells, in time or in memory, as bytes. */
export const tileOverheadBytes = 4 * KiB;
/** libtiledb holds each cell that it reads twice: as stored, and decoded. */
const copiesPerCell = 2;
/** A cell that may be null or absent has a byte to say so in libtiledb, and one in our own buffers. */
const validityBytes = 2;
/** The most costly read is looked for at this many of the stored boxes. */
const mostSamples = 64;

/** A version never changes, so its index serves every run. */
const indexes = new WeakMap<PinnedAttribute, FragmentIndex>();

const tileBytesOf = (stored: PinnedAttribute): number =>
  product(tileShapeOf(stored)) * itemSize(stored.dtype);

/** The bytes that libtiledb holds for each cell that it reads. A sparse array has coordinates too. */
function bytesPerCell({ dtype, dimensions = [], fill }: PinnedAttribute): number {
  const coordinateBytes = sum(dimensions.map((dimension) => itemSize(dimension.dtype)));
  return copiesPerCell * (itemSize(dtype) + coordinateBytes + (fill ? validityBytes : 0));
}

const bytesPerTile = (stored: PinnedAttribute): number =>
  product(tileShapeOf(stored)) * bytesPerCell(stored) + tileOverheadBytes;

/** The work of listing an attribute's fragments. There is none if even fragments that all overlap would add little. */
export function fragmentIndexing(
  stored: PinnedAttribute,
  readBytes: number,
  negligibleBytes: number,
): (() => Promise<void>) | undefined {
  const { names, merged } = stored.pinned.version;
  // The names are the schema's, the first fragment's and those of the later ones.
  const laterFragments = names.length - merged.length - 2;
  const tiles = Math.ceil(readBytes / tileBytesOf(stored));
  const mostAdded = laterFragments * (tiles * bytesPerTile(stored) + fragmentBytes);
  if (indexes.has(stored) || mostAdded <= negligibleBytes) return undefined;
  return async () => {
    indexes.set(stored, await indexFragments(stored));
  };
}

/** The most that libtiledb holds to read one box, given what the fragments store. */
function bytesToRead(stored: PinnedAttribute, boxes: readonly StoredBox[], read: Box): number {
  let bytes = 0;
  for (const { box, cells } of boxes) {
    const common = intersect(box, read);
    if (cellsIn(common) === 0) continue;
    if (stored.dimensions) {
      bytes += cells * bytesPerCell(stored);
      continue;
    }
    bytes += cellsIn(partsTouching(stored.tiles, common)) * bytesPerTile(stored);
    // This fragment hides all the older ones from the read.
    if (contains(box, read)) break;
  }
  return bytes;
}

/**
 * The read that holds the middle of a box. Reads of a tile or more start on the edge of the first tile that is read.
 */
function readAround({ tiles }: PinnedAttribute, { box: whole, readShape }: ReadPattern, box: Box): Box {
  const start = readShape.map((length, axis) => {
    const first = at(whole.start, axis);
    if (length >= at(whole.shape, axis)) return first;
    const tileAxis = at(tiles, axis);
    const tileStart = boundaryAt(tileAxis, partAt(tileAxis, first) + 1) - regularSize(tileAxis);
    const origin = length < regularSize(tileAxis) ? first : tileStart;
    const middle = Math.floor((at(box.start, axis) + stopOf(box, axis) - 1) / 2);
    return middle - ((middle - origin) % length);
  });
  return intersect({ start, shape: readShape }, whole);
}

/** What libtiledb holds for the most costly read that is found at a sample of the stored boxes. */
function mostReadBytes(stored: PinnedAttribute, index: FragmentIndex, reads: ReadPattern): number {
  const boxes = index.boxes.filter(({ box }) => cellsIn(intersect(box, reads.box)) > 0);
  const spacing = Math.ceil(boxes.length / mostSamples);
  const sampled = boxes
    .filter((_, place) => place % spacing === 0)
    .map(({ box }) => readAround(stored, reads, intersect(box, reads.box)));
  const distinct = new Map(sampled.map((read) => [read.start.join(), read]));
  return largest([...distinct.values()].map((read) => bytesToRead(stored, boxes, read)));
}

export function libtiledbMemory(
  stored: PinnedAttribute,
  reads: ReadPattern,
  index = indexes.get(stored),
): ReadMemory {
  const withoutOverlaps = reads.mostTiles * bytesPerTile(stored);
  if (!index) return { readBytes: withoutOverlaps, openBytes: 0 };

  const openBytes = index.fragmentCount * fragmentBytes;
  const withOverlaps = mostReadBytes(stored, index, reads);
  const advice = `consolidate ${stored.pinned.location.uri}, which has ${formatCount(index.fragmentCount, "fragment")}`;
  return {
    readBytes: Math.max(withoutOverlaps, withOverlaps),
    openBytes,
    remedy: index.fragmentCount > 1 ? { advice, bytes: openBytes + withOverlaps } : undefined,
  };
}
