// One attribute of a TileDB array as a source of the array engine.
import type { ArrayHandle, NativeReader } from "../../core/addon-types.js";
import { itemSize } from "../../core/dtypes.js";
import { boundaryAt } from "../../core/grid.js";
import {
  cellsDecoded,
  type SharedResources,
  type Source,
  type SourceReader,
  tileShapeOf,
} from "../../core/storage.js";
import type { PinnedAttribute } from "../attributes.js";
import { layoutOf } from "../geometry.js";
import { tiledb } from "../library.js";
import { sharedReader } from "../readers.js";
import { isLocalPath } from "../uris.js";
import { fragmentIndexing, readMemoryOf, tileBytesOf, tileOverheadBytes } from "./read-memory.js";

function createNativeReader(array: ArrayHandle, stored: PinnedAttribute): NativeReader {
  const { attribute, dtype, origin, shape, cellOrder, tiles } = stored;
  return tiledb().createDenseReader(array, {
    attribute,
    itemSize: itemSize(dtype),
    layout: layoutOf(stored),
    origin,
    shape,
    cellOrder,
    tileShape: tileShapeOf(stored),
    firstTileShape: tiles.map((axis) => boundaryAt(axis, 1)),
  });
}

function openReader(stored: PinnedAttribute, resources: SharedResources): SourceReader {
  const reader = sharedReader(resources, stored.pinned.location);
  return {
    async read(box, memory) {
      await reader.read(stored, box, memory);
      return cellsDecoded(stored, box) * itemSize(stored.dtype);
    },
    withNativeReader: (reads, use) =>
      reader.use(stored.pinned, reads, async (array) => {
        const native = createNativeReader(array, stored);
        try {
          return await use(native);
        } finally {
          tiledb().close(native);
        }
      }),
  };
}

export function tiledbSource(stored: PinnedAttribute): Source {
  const { shape, tiles, cellOrder, tileOrder, dtype, identity, pinned } = stored;
  const isRemote = !isLocalPath(pinned.location.uri);
  const serialized = { format: "tiledb", data: stored };
  return {
    ...{ shape, tiles, cellOrder, tileOrder, dtype, identity, isRemote },
    fileIdentity: pinned.identity,
    uri: pinned.location.uri,
    member: stored.attribute,
    tileCost: Math.max(tileBytesOf(stored), tileOverheadBytes),
    // Null and absent cells are filled in from JavaScript, and an object store is read ahead from there.
    hasNativeReader: stored.fill === undefined && !isRemote,
    indexing: (readBytes, negligibleBytes) => fragmentIndexing(stored, readBytes, negligibleBytes),
    memoryFor: (reads) => readMemoryOf(stored, reads),
    open: (resources) => openReader(stored, resources),
    serialize: () => serialized,
  };
}
