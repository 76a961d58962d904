// The parts of a TileDB source that differ if the direct reader serves it.
import { addon } from "../../core/addon.js";
import type { NativeReader } from "../../core/addon-types.js";
import { intersect, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { boundaryAt, type Grid, regularAxis } from "../../core/grid.js";
import { at, product } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import {
  type ReadAllowance,
  type ReadMemory,
  type ReadPattern,
  type SharedResources,
  type SourceReader,
  tileShapeOf,
} from "../../core/storage.js";
import type { PinnedAttribute } from "../attributes.js";
import { readerUseOf } from "../direct/choice.js";
import { GuardedReads } from "../direct/guarded-reads.js";
import { createDirectReader, type DirectIndex, directReaderBytes } from "../direct/native.js";
import { libtiledbMemory } from "./read-memory.js";

/** A tile of more than `above` bytes is read in slabs of about `each`, which stay in the processor's cache. */
const slabBytes = { above: 4 * MiB, each: 2 * MiB };

/** The thickest slab of at most `most` cells that divides a tile evenly, unless that is under half as thick. */
function slabThickness(extent: number, most: number): number {
  for (let thickness = most; 2 * thickness > most; thickness--)
    if (extent % thickness === 0) return thickness;
  return most;
}

/** The units in which an attribute is read: its tiles, cut across their slowest axes if they are large. */
export function slabsOf(stored: PinnedAttribute): Grid {
  const { shape, cellOrder, dtype } = stored;
  const extents = tileShapeOf(stored);
  const lengths = extents.map((extent, axis) => Math.max(1, Math.min(extent, at(shape, axis))));
  const bytes = (): number => product(lengths) * itemSize(dtype);
  if (bytes() <= slabBytes.above) return stored.tiles;

  const slabs = [...stored.tiles];
  for (const axis of cellOrder) {
    if (bytes() <= slabBytes.each) break;
    const most = Math.max(1, Math.floor((at(lengths, axis) * slabBytes.each) / bytes()));
    const thickness = slabThickness(at(extents, axis), most);
    slabs[axis] = regularAxis(thickness, ((boundaryAt(at(slabs, axis), 1) - 1) % thickness) + 1);
    lengths[axis] = thickness;
  }
  return slabs;
}

export function directMemory(index: DirectIndex, { readShape }: ReadPattern): ReadMemory {
  return { readBytes: index.validity ? product(readShape) : 0, openBytes: directReaderBytes(index) };
}

/** @param libtiledb The reader to fall back on. */
export function openDirectly(
  stored: PinnedAttribute,
  index: DirectIndex,
  resources: SharedResources,
  { reads, spareBytes }: ReadAllowance,
  libtiledb: () => Required<SourceReader>,
): SourceReader {
  const { pinned, identity, cellOrder, fill, shape } = stored;
  const guard = resources.shared(`direct ${pinned.identity}`, () => new GuardedReads(pinned, true));
  const native = (): NativeReader =>
    resources.shared(`direct reader ${identity}`, () => {
      const reader = createDirectReader(index, cellOrder, fill);
      return { reader, close: () => addon().close(reader) };
    }).reader;

  let fallbackBytes: number | undefined;
  function bytes(): number {
    const boxes = (): { box: ReadPattern["box"]; cells: number }[] =>
      index.fragments.map(({ box }) => ({ box: intersect(box, wholeBox(shape)), cells: 0 })).reverse();
    if (fallbackBytes === undefined) {
      const memory = libtiledbMemory(stored, reads, {
        fragmentCount: pinned.version.names.length,
        boxes: boxes(),
      });
      fallbackBytes = memory.readBytes + memory.openBytes;
    }
    return fallbackBytes;
  }

  function attempt<T>(work: (reader: NativeReader) => T | Promise<T>, read: () => Promise<T>): Promise<T> {
    const reader = native();
    return guard.attempt([reader], () => work(reader), { bytes, spareBytes, read });
  }

  return {
    read: (box, memory) =>
      attempt(
        (reader) => addon().readBox(reader, box, memory),
        () => libtiledb().read(box, memory),
      ),
    withNativeReader: (count, use) => attempt(use, () => libtiledb().withNativeReader(count, use)),
    use: () => readerUseOf(index.uri, guard.fallback ?? stored.choice),
  };
}
