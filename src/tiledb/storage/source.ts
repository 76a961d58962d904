// One attribute of a TileDB array as a source of the array engine.
import { itemSize } from "../../core/dtypes.js";
import { product } from "../../core/lists.js";
import { type SharedResources, type Source, type SourceReader, tileShapeOf } from "../../core/storage.js";
import type { PinnedAttribute } from "../attributes.js";
import { readerUseOf } from "../direct/choice.js";
import { usingReaders } from "../direct/guarded-reads.js";
import { layoutOf } from "../geometry.js";
import { tiledb } from "../library.js";
import { sharedReader } from "../readers.js";
import { isLocalPath } from "../uris.js";
import { directMemory, openDirectly, slabsOf } from "./direct-source.js";
import { fragmentIndexing, libtiledbMemory, tileOverheadBytes } from "./read-memory.js";

function openWithLibtiledb(stored: PinnedAttribute, resources: SharedResources): Required<SourceReader> {
  const { pinned, attribute, dtype, origin, cellOrder, fill } = stored;
  const reader = sharedReader(resources, pinned.location);
  const dense = { attribute, itemSize: itemSize(dtype), layout: layoutOf(stored), origin, cellOrder, fill };
  return {
    read: (box, memory) => reader.read(stored, box, memory),
    withNativeReader: (reads, use) =>
      reader.use(pinned, reads, (array) => {
        const native = tiledb().createDenseReader(array, dense);
        return usingReaders([native], () => use(native));
      }),
    use: () => readerUseOf(pinned.location.uri, stored.choice),
  };
}

export function tiledbSource(stored: PinnedAttribute): Source {
  const { shape, cellOrder, tileOrder, dtype, identity, pinned, choice } = stored;
  const { uri } = pinned.location;
  const isRemote = !isLocalPath(uri);
  const tiles = choice.reader === "direct" ? slabsOf(stored) : stored.tiles;
  const serialized = { format: "tiledb", data: stored };
  const common = {
    ...{ shape, tiles, cellOrder, tileOrder, dtype, identity, isRemote, uri },
    storedTiles: stored.tiles,
    member: stored.attribute,
    isCostly: isRemote || stored.isFiltered || stored.dimensions !== undefined,
    reader: readerUseOf(uri, choice),
    tileCost: Math.max(product(tileShapeOf({ tiles })) * itemSize(dtype), tileOverheadBytes),
    // A sparse array's cells are put in their places from JavaScript, and an object store is read ahead from there.
    hasNativeReader: stored.dimensions === undefined && !isRemote,
    serialize: () => serialized,
  };
  if (choice.reader === "direct") {
    return {
      ...common,
      fileIdentity: identity,
      memoryFor: (reads) => directMemory(choice.index, reads),
      open: (resources, allowance) =>
        openDirectly(stored, choice.index, resources, allowance, () => openWithLibtiledb(stored, resources)),
    };
  }
  return {
    ...common,
    fileIdentity: pinned.identity,
    indexing: (readBytes, negligibleBytes) => fragmentIndexing(stored, readBytes, negligibleBytes),
    memoryFor: (reads) => libtiledbMemory(stored, reads),
    open: (resources) => openWithLibtiledb(stored, resources),
  };
}
