// The schema of a new array: the one that Dask would infer, but for tiles that read well.
import type { RawSchema } from "../../core/addon-types.js";
import { balancedShape, type Shape } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { invalid, TilewiseError } from "../../core/errors.js";
import { type Grid, longestPart } from "../../core/grid.js";
import { at, isList, largest, product, range } from "../../core/lists.js";
import { checkInteger } from "../../core/options.js";
import { formatShape, MiB } from "../../core/sizes.js";
import { cellTypes } from "../../tiledb/codes.js";
import { encodeSchema } from "../../tiledb/schema/encode.js";
import { checkWritable } from "../../tiledb/schema/filter-checks.js";
import { encodeFilters } from "../../tiledb/schema/filters.js";
import type { Filters } from "../../tiledb/schema/types.js";
import { chunkGridOf } from "../lazy-array.js";
import type { NamedArray } from "./tiledb-target.js";

/** How a new array is laid out. An array that exists keeps its own layout. */
export interface LayoutOptions {
  /** One extent for every axis, or one for each. Default: 1 to 4 MiB that fit the chunks. */
  readonly tile?: number | readonly number[] | undefined;
  /** For every attribute. Default: none. */
  readonly filters?: Filters | undefined;
  /** The shape that later updates may grow the array to. `null` leaves an axis open-ended. */
  readonly maxShape?: readonly (number | null)[] | undefined;
}

/** `LayoutOptions`, checked. */
interface CheckedLayout {
  readonly tile: Shape | undefined;
  readonly filters: Filters | undefined;
  readonly maxShape: readonly (number | null)[] | undefined;
}

const operation = "toTileDB";

/** The sizes of tile that read well. One huge tile reads five times slower, and tiny ones slower still. */
const tileBytes = { least: MiB, most: 4 * MiB };
/** Up to this many tiles cost little, however small they are. */
const fewTiles = 64;

const smallPrimes = [2, 3, 5, 7];

/** A shorter length that divides this one, or failing that leaves little over. */
function shorten(length: number): number {
  return Math.ceil(length / (smallPrimes.find((parts) => length % parts === 0) ?? 2));
}

/** Tile extents for a new array: the chunks, as Dask would choose, or else a part or a multiple of them. */
function inferTiles(shape: Shape, chunkGrid: Grid, cellBytes: number): number[] {
  const tile = chunkGrid.map(longestPart);
  while (product(tile) * cellBytes > tileBytes.most && largest(tile) > 1) {
    const axis = tile.indexOf(largest(tile));
    tile[axis] = shorten(at(tile, axis));
  }
  const count = product(shape.map((length, axis) => Math.ceil(length / at(tile, axis))));
  if (product(tile) * cellBytes >= tileBytes.least || count <= fewTiles) return tile;

  // Every tile is stored whole, so even them out rather than leave the last one nearly empty.
  return balancedShape(shape, tile, (2 * tileBytes.least) / cellBytes).map((extent, axis) => {
    const length = at(shape, axis);
    const unit = at(tile, axis);
    return Math.min(length, Math.ceil(length / Math.ceil(length / extent) / unit) * unit);
  });
}

export function checkLayoutOptions({ tile, filters, maxShape }: LayoutOptions, rank: number): CheckedLayout {
  const perAxis = (name: string, given: unknown): unknown[] => {
    if (isList(given) && given.length === rank) return Array.from(given);
    throw invalid(operation, name, `a list of ${rank} lengths`, given);
  };
  encodeFilters(operation, filters);
  return {
    tile:
      tile === undefined
        ? undefined
        : perAxis("tile", isList(tile) ? tile : range(rank).map(() => tile)).map((extent) =>
            checkInteger(operation, "each extent of tile", extent, 1),
          ),
    filters: structuredClone(filters),
    maxShape:
      maxShape === undefined
        ? undefined
        : perAxis("maxShape", maxShape).map((length) =>
            length === null ? null : checkInteger(operation, "each length of maxShape", length, 1),
          ),
  };
}

/** A domain has at most 2^62 cells, since libtiledb numbers them in 64 bits, and an open-ended axis at most 2^48. */
const domainBits = 62;
const openAxisBits = 48;

/** The lengths of the domain. The open-ended axes share what room the others leave. */
function domainLengths(shape: Shape, maxShape: readonly (number | null)[]): number[] {
  const fixed = maxShape.filter((length) => length !== null);
  const open =
    2 **
    Math.min(
      openAxisBits,
      Math.floor((domainBits - Math.log2(product(fixed))) / (maxShape.length - fixed.length)),
    );
  const lengths = maxShape.map((length, axis) => length ?? Math.max(open, at(shape, axis)));
  if (lengths.every((length, axis) => length >= at(shape, axis))) return lengths;
  throw new TilewiseError(
    "SHAPE_MISMATCH",
    operation,
    `shape ${formatShape(shape)} is larger than maxShape ${formatShape(maxShape)}`,
    { received: maxShape },
  );
}

/** The schema of a new dense array that holds these arrays at an offset. */
export function inferSchema(
  columns: readonly NamedArray[],
  offset: Shape,
  { tile, filters, maxShape }: CheckedLayout,
): RawSchema {
  const { array } = at(columns, 0);
  if (array.size === 0) {
    throw new TilewiseError(
      "UNSUPPORTED",
      operation,
      `a TileDB array cannot be empty, and the shape is ${formatShape(array.shape)}`,
      { remedy: "createArray makes an array with nothing written in it." },
    );
  }
  const foreign = columns.find((column) => !cellTypes.includes(column.array.dtype));
  if (foreign)
    throw new TilewiseError("UNSUPPORTED", operation, `TileDB cannot store ${foreign.array.dtype}`, {
      remedy: 'Convert it with astype("timedelta64[h]").',
    });
  const shape = array.shape.map((length, axis) => length + at(offset, axis));
  const lengths = maxShape ? domainLengths(shape, maxShape) : shape;
  const extents =
    tile ??
    inferTiles(
      array.shape,
      chunkGridOf(array),
      largest(columns.map((column) => itemSize(column.array.dtype))),
    );
  const schema = encodeSchema(operation, {
    dimensions: lengths.map((length, axis) => ({
      name: `__dim_${axis}`,
      dtype: "uint64",
      domain: [0, length - 1],
      tile: Math.min(length, at(extents, axis)),
    })),
    attributes: columns.map(({ name = "", array: { dtype } }) => ({ name, dtype, filters })),
    currentDomain: maxShape && shape.map((length) => [0, length - 1]),
  });
  checkWritable(operation, schema);
  return schema;
}
