// The footer at the end of a fragment's `__fragment_metadata.tdb`. It is never compressed or encrypted, and has no
// checksum. Its own length follows it, as a uint64.
import { sum } from "../../core/lists.js";
import { ByteReader, damagedError } from "./byte-reader.js";

export const metadataFileName = "__fragment_metadata.tdb";
const lengthBytes = 8;

/** The bytes at the end of a metadata file that its footer and the footer's length take. */
export const footerBytesIn = (fileEnd: Uint8Array): number =>
  new ByteReader(fileEnd.subarray(-lengthBytes)).uint64() + lengthBytes;

/** Reads a footer's first fields, which are the same from format 10 on. */
function openFooter(fileEnd: Uint8Array): { reader: ByteReader; format: number; schemaName: string } {
  const footerBytes = footerBytesIn(fileEnd);
  if (footerBytes > fileEnd.length) throw damagedError("a fragment's footer is longer than its file");
  const reader = new ByteReader(fileEnd.subarray(-footerBytes, -lengthBytes));
  return { reader, format: reader.uint32(), schemaName: reader.bytes(reader.uint64()).toString() };
}

/** The name of the schema that a fragment of format 10 or later was written with. */
export const schemaNameIn = (fileEnd: Uint8Array): string => openFooter(fileEnd).schemaName;

/** One file of tiles: its size, and the place in the metadata file of the list of its tiles' offsets. */
export interface TileFileEntry {
  readonly size: number;
  readonly offsetsPlace: number;
}

export interface DenseFooter {
  readonly format: number;
  /** For each dimension, the low and the high bound of what was written, side by side. */
  readonly domain: readonly Uint8Array[];
  /** For each attribute of the fragment's schema, the file of its values and that of their validity. */
  readonly attributes: readonly { readonly values: TileFileEntry; readonly validity: TileFileEntry }[];
}

/** The first format that has each field. */
const since = { timestamps: 14, deletions: 15, processedConditions: 16 };

/**
 * Parses the footer of a dense fragment of format 12 to 22.
 * @param coordinateSizes The size of each dimension's type.
 * @param attributeCount The number of attributes in the fragment's own schema.
 */
export function parseDenseFooter(
  fileEnd: Uint8Array,
  coordinateSizes: readonly number[],
  attributeCount: number,
): DenseFooter {
  const { reader, format } = openFooter(fileEnd);
  const isDense = reader.uint8() === 1;
  const isEmpty = reader.uint8() !== 0;
  const domain = coordinateSizes.map((size) => reader.bytes(2 * size));
  reader.bytes(2 * lengthBytes); // The number of sparse tiles, and the cells in the last.
  const extras = [since.timestamps, since.deletions].map((first) => (format >= first ? reader.uint8() : 0));
  if (!isDense || isEmpty || sum(extras) > 0) throw damagedError("a fragment is not a plain dense one");

  // Each list has an entry for each attribute, an unused one, and one for each dimension.
  const readList = (): number[] =>
    reader.list(attributeCount + 1 + coordinateSizes.length, () => reader.uint64());
  const valueSizes = readList();
  readList(); // The sizes of the files of variable-length values.
  const validitySizes = readList();
  reader.uint64(); // The place of the R-tree.
  const valuePlaces = readList();
  reader.list(2, readList); // The places of the offsets and the sizes of variable-length tiles.
  const validityPlaces = readList();
  reader.list(4, readList); // The places of the minima, maxima, sums and null counts.
  reader.bytes((format >= since.processedConditions ? 2 : 1) * lengthBytes); // Two more places, or one.
  if (!reader.isAtEnd) throw damagedError("a fragment's footer has an unknown form");

  const entryOf = (sizes: number[], places: number[], attribute: number): TileFileEntry => ({
    size: sizes[attribute] ?? NaN,
    offsetsPlace: places[attribute] ?? NaN,
  });
  const attributes = Array.from({ length: attributeCount }, (_, attribute) => ({
    values: entryOf(valueSizes, valuePlaces, attribute),
    validity: entryOf(validitySizes, validityPlaces, attribute),
  }));
  return { format, domain, attributes };
}
