// From an array's domain coordinates to positions counted from 0.
import type { Ranges, RawFragment, RawRange, RawSchema } from "../core/addon-types.js";
import type { Box, Shape } from "../core/boxes.js";
import { type DType, isDType, isFloat } from "../core/dtypes.js";
import { at, range } from "../core/lists.js";
import { decodeCell } from "../core/scalars.js";
import { cellTypes, layouts } from "./codes.js";

/** How a rectangle of an array is tiled. */
export interface Tiling {
  readonly shape: Shape;
  /** The coordinates of position 0. */
  readonly origin: readonly bigint[];
  readonly tile: Shape;
  /** How far into its tile position 0 is. */
  readonly tileOffset: readonly number[];
  /** The axes from slowest to fastest, among the cells of a tile and among tiles. */
  readonly cellOrder: readonly number[];
  readonly tileOrder: readonly number[];
}

/** The dtypes of an array's dimensions, if all are integers or times. */
export function coordinateTypes({ dimensions }: RawSchema): DType[] | undefined {
  const types = dimensions.map(({ type }) => cellTypes[type]);
  return types.every((type) => isDType(type) && !isFloat(type)) ? types : undefined;
}

const coordinate = (schema: RawSchema, axis: number, bytes: Uint8Array, index = 0): bigint =>
  BigInt(decodeCell(bytes, cellTypes[at(schema.dimensions, axis).type] as DType, index));

export function decodeRanges(schema: RawSchema, ranges: readonly RawRange[]): Ranges {
  return ranges.map(([low, high], axis) => [coordinate(schema, axis, low), coordinate(schema, axis, high)]);
}

/** A fragment's non-empty domain, given the size of each dimension's type. */
export function boundsOf({ domain }: RawFragment, sizes: readonly number[]): RawRange[] {
  return sizes.map((size, axis) => [at(domain, axis).slice(0, size), at(domain, axis).slice(size, 2 * size)]);
}

export function declaredDomain(schema: RawSchema): Ranges {
  return schema.dimensions.map(({ domain = new Uint8Array(16) }, axis) => [
    coordinate(schema, axis, domain, 0),
    coordinate(schema, axis, domain, 1),
  ]);
}

/** The coordinates that may be read and written. */
export function usableDomain(schema: RawSchema): Ranges {
  return schema.currentDomain ? decodeRanges(schema, schema.currentDomain) : declaredDomain(schema);
}

export const lengthsOf = (ranges: Ranges): number[] => ranges.map(([low, high]) => Number(high - low + 1n));

export function tilingOf(schema: RawSchema, ranges: Ranges): Tiling {
  const domain = declaredDomain(schema);
  const extents = schema.dimensions.map(({ tile }, axis) =>
    tile ? coordinate(schema, axis, tile) : at(domain, axis)[1] - at(domain, axis)[0] + 1n,
  );
  const orderOf = (layout: number): number[] =>
    layout === layouts["col-major"] ? range(ranges.length).reverse() : range(ranges.length);
  return {
    shape: lengthsOf(ranges),
    origin: ranges.map(([low]) => low),
    tile: extents.map(Number),
    tileOffset: ranges.map(([low], axis) => Number((low - at(domain, axis)[0]) % at(extents, axis))),
    cellOrder: orderOf(schema.cellOrder),
    tileOrder: orderOf(schema.tileOrder),
  };
}

export function rangesOf({ origin }: Pick<Tiling, "origin">, box: Box): Ranges {
  return origin.map((first, axis) => {
    const low = first + BigInt(at(box.start, axis));
    return [low, low + BigInt(at(box.shape, axis) - 1)];
  });
}

/** The first and the last tile that some cells touch on one axis. */
export function tileRange({ tile, tileOffset }: Tiling, box: Box, axis: number): [number, number] {
  const first = at(box.start, axis) + at(tileOffset, axis);
  return [Math.floor(first / at(tile, axis)), Math.floor((first + at(box.shape, axis) - 1) / at(tile, axis))];
}

/** The cells that libtiledb decodes to read a box, not counting any beyond the rectangle. */
export function cellsDecoded(tiling: Tiling, box: Box): number {
  return tiling.shape.reduce((cells, length, axis) => {
    const [first, last] = tileRange(tiling, box, axis);
    const edge = (index: number): number => index * at(tiling.tile, axis) - at(tiling.tileOffset, axis);
    return cells * (Math.min(length, edge(last + 1)) - Math.max(0, edge(first)));
  }, 1);
}

export const layoutOf = ({ cellOrder }: Tiling): number =>
  layouts[cellOrder[0] === 0 ? "row-major" : "col-major"];
