// From an array's domain coordinates to positions counted from 0.
import type { Ranges, RawFragment, RawRange, RawSchema } from "../core/addon-types.js";
import type { Box } from "../core/boxes.js";
import { type DType, holdsWholeNumbers, isDType, itemSize } from "../core/dtypes.js";
import { regularAxis } from "../core/grid.js";
import { at, range } from "../core/lists.js";
import { decodeCell } from "../core/scalars.js";
import type { StorageLayout } from "../core/storage.js";
import { cellTypes, layouts } from "./codes.js";

/** A rectangle of an array, and how it is tiled. */
export interface Subarray extends StorageLayout {
  /** The coordinates of position 0. */
  readonly origin: readonly bigint[];
  /** The size of the narrowest dimension's type. */
  readonly coordinateBytes: number;
}

/** The dtypes of an array's dimensions, if all are integers or times. */
export function coordinateTypes({ dimensions }: RawSchema): DType[] | undefined {
  const types = dimensions.map(({ type }) => cellTypes[type]);
  const areDTypes = types.every((type) => isDType(type));
  return areDTypes && types.every(holdsWholeNumbers) ? types : undefined;
}

const coordinate = (schema: RawSchema, axis: number, bytes: Uint8Array, index = 0): bigint =>
  BigInt(decodeCell(bytes, cellTypes[at(schema.dimensions, axis).type] as DType, index));

export function decodeRanges(schema: RawSchema, ranges: readonly RawRange[]): Ranges {
  return ranges.map(([low, high], axis) => [coordinate(schema, axis, low), coordinate(schema, axis, high)]);
}

/** A fragment's non-empty domain, given the size of each dimension's type. */
export function boundsOf({ domain }: Pick<RawFragment, "domain">, sizes: readonly number[]): RawRange[] {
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

/**
 * The extent of the tiles on an axis of whole numbers. It is unsigned: a dimension that is given none gets the length of
 * its domain, so that an int8 one from -100 to 100 stores -55, which means 201.
 */
export function tileExtentOf(schema: RawSchema, axis: number): bigint | undefined {
  const { tile } = at(schema.dimensions, axis);
  return tile && BigInt.asUintN(8 * tile.length, coordinate(schema, axis, tile));
}

export function subarrayOf(schema: RawSchema, ranges: Ranges): Subarray {
  const domain = declaredDomain(schema);
  const extents = domain.map(([low, high], axis) => tileExtentOf(schema, axis) ?? high - low + 1n);
  const orderOf = (layout: number): number[] =>
    layout === layouts["col-major"] ? range(ranges.length).reverse() : range(ranges.length);
  return {
    shape: lengthsOf(ranges),
    origin: ranges.map(([low]) => low),
    coordinateBytes: Math.min(...schema.dimensions.map(({ type }) => itemSize(cellTypes[type] as DType))),
    tiles: extents.map((extent, axis) => {
      const offsetInTile = (at(ranges, axis)[0] - at(domain, axis)[0]) % extent;
      return regularAxis(Number(extent), Number(extent - offsetInTile));
    }),
    cellOrder: orderOf(schema.cellOrder),
    tileOrder: orderOf(schema.tileOrder),
  };
}

export function rangesOf({ origin }: Pick<Subarray, "origin">, box: Box): Ranges {
  return origin.map((first, axis) => {
    const low = first + BigInt(at(box.start, axis));
    return [low, low + BigInt(at(box.shape, axis) - 1)];
  });
}

export const layoutOf = ({ cellOrder }: Subarray): number =>
  layouts[cellOrder[0] === 0 ? "row-major" : "col-major"];
