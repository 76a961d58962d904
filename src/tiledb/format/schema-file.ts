// What a stored schema says of its attributes. libtiledb's C API shows only the schema in force, so the earlier
// ones of an evolved array are parsed here, as TileDB's `ArraySchema::deserialize` does.
import { type DType, itemSize } from "../../core/dtypes.js";
import { cellTypes, variableLength } from "../codes.js";
import { ByteReader } from "./byte-reader.js";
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

export interface StoredSchema {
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

const coordinateBytes = (type: number): number => itemSize(cellTypes[type] as DType);

function skipDimensions(reader: ByteReader, format: number): void {
  const sharedType = format < since.typedDimensions ? reader.uint8() : undefined;
  reader.list(reader.uint32(), () => {
    reader.text();
    const type = sharedType ?? reader.uint8();
    if (sharedType === undefined) {
      reader.uint32(); // The values in a cell.
      readPipeline(reader);
    }
    reader.bytes(sharedType === undefined ? reader.uint64() : 2 * coordinateBytes(type)); // The domain.
    const hasTileExtent = reader.uint8() === 0;
    if (hasTileExtent) reader.bytes(coordinateBytes(type));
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
  reader.bytes(11); // The array's type, its two orders and its capacity.
  reader.list(2, () => readPipeline(reader)); // Those of coordinates and offsets.
  const validityPipeline = format >= since.nulls ? readPipeline(reader) : { isChunked: true, filters: [] };
  skipDimensions(reader, format);
  const attributes = reader.list(reader.uint32(), () => readAttribute(reader, format));
  if (format >= since.dimensionLabels) reader.list(reader.uint32(), () => skipDimensionLabel(reader));
  const enumerationCount = format >= since.enumerations ? reader.uint32() : 0;
  const files = new Map(reader.list(enumerationCount, () => [reader.text(), reader.text()] as const));
  return {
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
