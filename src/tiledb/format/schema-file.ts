// What a stored schema says of its tiles and attributes. libtiledb's C API shows only the schema in force, so the earlier
// ones of an evolved array are parsed here, as TileDB's `ArraySchema::deserialize` does.
import { isDType, itemSize } from "../../core/dtypes.js";
import { cellTypes, variableLength } from "../codes.js";
import { ByteReader, damagedError } from "./byte-reader.js";
import { readPipeline, type StoredPipeline } from "./generic-tile.js";

export interface StoredAttribute {
  readonly name: string;
  readonly type: number;
  readonly valuesPerCell: number;
  readonly pipeline: StoredPipeline;
  readonly nullable: boolean;
  /** The name of its enumeration's file in `__schema/__enumerations`, if it has an enumeration. */
  readonly enumerationFile: string | undefined;
}

export interface StoredDimension {
  readonly type: number;
  /** The lowest and the highest coordinate, side by side. */
  readonly domain: Buffer;
  /** The extent of a tile. It is empty if there is none. */
  readonly tile: Buffer;
}

export interface StoredSchema {
  readonly tileOrder: number;
  readonly cellOrder: number;
  readonly dimensions: readonly StoredDimension[];
  readonly attributes: readonly StoredAttribute[];
  readonly validityPipeline: StoredPipeline;
}

export interface StoredEnumeration {
  readonly type: number;
  readonly valuesPerCell: number;
  /** The labels, end to end. */
  readonly data: Buffer;
  /** Where each label starts, as uint64s. It is empty if the labels have one size. */
  readonly offsets: Buffer;
}

/** The first format that has each field. */
const since = { typedDimensions: 5, fill: 6, nulls: 7, order: 17, dimensionLabels: 18, enumerations: 20 };

function coordinateBytes(type: number): number {
  const dtype = cellTypes[type];
  if (isDType(dtype)) return itemSize(dtype);
  throw damagedError("a schema of the array has a dimension of an unknown type, so it is damaged");
}

function readDimensions(reader: ByteReader, format: number): StoredDimension[] {
  const sharedType = format < since.typedDimensions ? reader.uint8() : undefined;
  return reader.list(reader.uint32(), () => {
    reader.text();
    const type = sharedType ?? reader.uint8();
    if (sharedType === undefined) {
      reader.uint32(); // The values in a cell.
      readPipeline(reader);
    }
    const domain = reader.bytes(sharedType === undefined ? reader.uint64() : 2 * coordinateBytes(type));
    const hasTileExtent = reader.uint8() === 0;
    return { type, domain, tile: reader.bytes(hasTileExtent ? coordinateBytes(type) : 0) };
  });
}

function readAttribute(
  reader: ByteReader,
  format: number,
): Omit<StoredAttribute, "enumerationFile"> & { readonly enumeration: string } {
  const name = reader.text();
  const type = reader.uint8();
  const valuesPerCell = reader.uint32();
  const pipeline = readPipeline(reader);
  if (format >= since.fill) reader.bytes(reader.uint64());
  const nullable = format >= since.nulls && reader.uint8() !== 0;
  if (format >= since.nulls) reader.uint8(); // Whether the fill is valid.
  if (format >= since.order) reader.uint8();
  const enumeration = format >= since.enumerations ? reader.text() : "";
  return { name, type, valuesPerCell, pipeline, nullable, enumeration };
}

function skipDimensionLabel(reader: ByteReader): void {
  reader.uint32(); // The dimension.
  reader.text(); // The label's name.
  reader.uint8(); // Whether its URI is relative.
  reader.bytes(reader.uint64()); // The URI.
  reader.text(); // The name of its attribute.
  reader.bytes(7); // Its order, type, values in a cell, and whether it is external.
}

/** `content` is a schema file's generic tile, decoded. */
export function parseSchemaFile(content: Uint8Array): StoredSchema {
  const reader = new ByteReader(content);
  const format = reader.uint32();
  if (format >= since.typedDimensions) reader.uint8(); // Whether duplicates are allowed.
  reader.uint8(); // The array's type.
  const tileOrder = reader.uint8();
  const cellOrder = reader.uint8();
  reader.uint64(); // The capacity.
  reader.list(2, () => readPipeline(reader)); // Those of coordinates and offsets.
  const validityPipeline = format >= since.nulls ? readPipeline(reader) : { isChunked: true, filters: [] };
  const dimensions = readDimensions(reader, format);
  const attributes = reader.list(reader.uint32(), () => readAttribute(reader, format));
  if (format >= since.dimensionLabels) reader.list(reader.uint32(), () => skipDimensionLabel(reader));
  const enumerationCount = format >= since.enumerations ? reader.uint32() : 0;
  const files = new Map(reader.list(enumerationCount, () => [reader.text(), reader.text()] as const));
  return {
    tileOrder,
    cellOrder,
    dimensions,
    attributes: attributes.map(({ enumeration, ...attribute }) => ({
      ...attribute,
      enumerationFile: files.get(enumeration),
    })),
    validityPipeline,
  };
}

/** `content` is an enumeration file's generic tile, decoded. */
export function parseEnumeration(content: Uint8Array): StoredEnumeration {
  const reader = new ByteReader(content);
  reader.uint32(); // The format.
  reader.text(); // The enumeration's name.
  reader.text(); // Its file's name.
  const type = reader.uint8();
  const valuesPerCell = reader.uint32();
  reader.uint8(); // Whether it is ordered.
  const data = reader.bytes(reader.uint64());
  const offsets = reader.bytes(valuesPerCell === variableLength ? reader.uint64() : 0);
  return { type, valuesPerCell, data, offsets };
}
