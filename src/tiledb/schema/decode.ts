// Turns the addon's form of a schema into the one that `createArray` takes.
import type {
  RawAttribute,
  RawDimension,
  RawEnumeration,
  RawRange,
  RawSchema,
} from "../../core/addon-types.js";
import { isDType, itemSize } from "../../core/dtypes.js";
import { at, range } from "../../core/lists.js";
import { layouts, variableLength } from "../codes.js";
import { decodeFilters } from "./filters.js";
import type {
  ArraySchema,
  AttributeSchema,
  Coordinate,
  CoordinateRange,
  DimensionSchema,
  Enumeration,
} from "./types.js";
import { decodeValue, typeOfCode } from "./values.js";

export function decodeCoordinateRanges(
  { dimensions }: RawSchema,
  ranges: readonly RawRange[],
): CoordinateRange[] {
  return ranges.map(([low, high], axis) => {
    const type = typeOfCode(at(dimensions, axis).type);
    return [decodeValue(low, type) as Coordinate, decodeValue(high, type) as Coordinate];
  });
}

function decodeDimension({ name, type, domain, tile, filters }: RawDimension): DimensionSchema {
  const dtype = typeOfCode(type);
  return {
    name,
    dtype: dtype === "ascii" ? "string" : dtype,
    ...(domain && { domain: decodeValue(domain, dtype) as unknown as CoordinateRange }),
    ...(tile && { tile: decodeValue(tile, dtype) as number | bigint }),
    filters: decodeFilters(filters),
  };
}

export function decodeEnumeration({
  name,
  type,
  valuesPerCell,
  ordered,
  data,
  offsets,
}: RawEnumeration): Enumeration {
  const dtype = typeOfCode(type);
  const width = valuesPerCell * (isDType(dtype) ? itemSize(dtype) : 1);
  const starts =
    valuesPerCell === variableLength
      ? Array.from(new BigUint64Array(offsets.slice().buffer), Number)
      : range(data.length / width).map((index) => index * width);
  return {
    name,
    dtype,
    ordered,
    values: starts.map((start, index) => decodeValue(data.slice(start, starts[index + 1]), dtype)),
  };
}

function decodeAttribute({
  name,
  type,
  valuesPerCell,
  nullable,
  fill,
  fillIsValid,
  filters,
  enumeration,
}: RawAttribute): AttributeSchema {
  const dtype = typeOfCode(type);
  const count = valuesPerCell === variableLength ? "variable" : valuesPerCell;
  return {
    name,
    dtype,
    ...(count !== (isDType(dtype) ? 1 : "variable") && { valuesPerCell: count }),
    nullable,
    fill: fillIsValid ? fill && decodeValue(fill, dtype) : null,
    filters: decodeFilters(filters),
    ...(enumeration && { enumeration: decodeEnumeration(enumeration) }),
  };
}

const decodeOrder = (layout: number): "row-major" | "col-major" =>
  layout === layouts["col-major"] ? "col-major" : "row-major";

export function decodeSchema(raw: RawSchema): ArraySchema {
  return {
    dimensions: raw.dimensions.map(decodeDimension),
    attributes: raw.attributes.map(decodeAttribute),
    sparse: raw.sparse,
    cellOrder: raw.cellOrder === layouts.hilbert ? "hilbert" : decodeOrder(raw.cellOrder),
    tileOrder: decodeOrder(raw.tileOrder),
    capacity: raw.capacity,
    allowsDuplicates: raw.allowsDuplicates,
    coordsFilters: decodeFilters(raw.coordsFilters),
    offsetsFilters: decodeFilters(raw.offsetsFilters),
    validityFilters: decodeFilters(raw.validityFilters),
    ...(raw.currentDomain && { currentDomain: decodeCoordinateRanges(raw, raw.currentDomain) }),
  };
}
