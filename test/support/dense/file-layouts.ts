// Finds the integers that give a TileDB array's files their structure: lengths, counts, offsets and flags. It takes
// sound files of format 22, and shares no code with the parsers that the tests are aimed at.
import { deflateSync, inflateSync } from "node:zlib";

/** A little-endian integer in a file. */
export interface Field {
  readonly name: string;
  readonly offset: number;
  readonly width: number;
}

/** Goes through some bytes, and notes each field that it passes. */
class Walker {
  readonly fields: Field[] = [];

  constructor(
    readonly bytes: Buffer,
    public offset = 0,
  ) {}

  /** Gives the field's value, of which only the lowest 6 bytes count. */
  field(name: string, width: number): number {
    this.fields.push({ name, offset: this.offset, width });
    this.offset += width;
    return this.bytes.readUIntLE(this.offset - width, Math.min(width, 6));
  }

  /** Passes a length, and then that many bytes. */
  sized(name: string, width: number) {
    const length = this.field(`length of ${name}`, width);
    if (length > 0) this.fields.push({ name: `first byte of ${name}`, offset: this.offset, width: 1 });
    this.offset += length;
  }

  /** Passes a pipeline, and gives the number of its filters. */
  pipeline(name: string): number {
    this.field(`max chunk of ${name}`, 4);
    const count = this.field(`count of ${name}`, 4);
    for (let filter = 0; filter < count; filter++) {
      this.field(`kind among ${name}`, 1);
      this.sized(`options among ${name}`, 4);
    }
    return count;
  }

  /** Passes a tile, and gives the stored data of its chunks. */
  tile(): Buffer[] {
    return Array.from({ length: this.field("count of chunks", 8) }, () => {
      this.field("chunk's decoded size", 4);
      const dataSize = this.field("chunk's data size", 4);
      const metadataSize = this.field("chunk's metadata size", 4);
      for (let word = 0; word < metadataSize / 4; word++) this.field(`filter metadata ${word}`, 4);
      const start = this.offset;
      // A codec's header is at the start of its data, and its checksum or last run at the end.
      for (const [place, width] of [
        [0, 1],
        [1, 2],
        [4, 1],
        [5, 4],
        [dataSize - 2, 2],
      ])
        if (place >= 0 && place + width <= dataSize)
          this.fields.push({ name: `chunk's data at ${place}`, offset: start + place, width });
      this.offset += dataSize;
      return this.bytes.subarray(start, this.offset);
    });
  }
}

/** The fields of a file of an attribute's values or validity. */
export function dataFileFields(file: Buffer): Field[] {
  const walker = new Walker(file);
  while (walker.offset < file.length) walker.tile();
  return walker.fields;
}

/** The fields and the decoded content of a generic tile, which is gzipped or has no filter. */
export function readGenericTile(file: Buffer, offset: number): { fields: Field[]; content: Buffer } {
  const walker = new Walker(file, offset);
  const header = {
    format: 4,
    "stored size": 8,
    "decoded size": 8,
    datatype: 1,
    "cell size": 8,
    encryption: 1,
    "pipeline size": 4,
  };
  for (const [name, width] of Object.entries(header)) walker.field(`generic tile's ${name}`, width);
  const isGzipped = walker.pipeline("generic tile's filters") > 0;
  const content = Buffer.concat(walker.tile().map((data) => (isGzipped ? inflateSync(data) : data)));
  return { fields: walker.fields, content };
}

function integers(width: 1 | 4 | 8, ...values: number[]): Buffer {
  const bytes = Buffer.alloc(width * values.length);
  for (const [place, value] of values.entries()) bytes.writeUIntLE(value, width * place, Math.min(width, 6));
  return bytes;
}

/** A sound generic tile of one chunk, round any content. */
export function makeGenericTile(content: Buffer, isGzipped: boolean): Buffer {
  const data = isGzipped ? deflateSync(content) : content;
  const metadata = isGzipped ? integers(4, 0, 1, content.length, data.length) : Buffer.alloc(0);
  const tile = Buffer.concat([
    integers(8, 1),
    integers(4, content.length, data.length, metadata.length),
    metadata,
    data,
  ]);
  const gzip = [integers(1, 1), integers(4, 5), integers(1, 1), integers(4, 1)];
  const pipeline = Buffer.concat([integers(4, 65_536, Number(isGzipped)), ...(isGzipped ? gzip : [])]);
  const sizes = integers(8, tile.length, content.length);
  const cells = [integers(1, 4), integers(8, 1)];
  return Buffer.concat([
    integers(4, 22),
    sizes,
    ...cells,
    integers(1, 0),
    integers(4, pipeline.length),
    pipeline,
    tile,
  ]);
}

export interface SchemaLayout {
  readonly fields: Field[];
  readonly rank: number;
  readonly coordinateSize: number;
  readonly attributeCount: number;
}

/** @param content The decoded content of a schema file. */
export function schemaLayout(content: Buffer): SchemaLayout {
  const walker = new Walker(content);
  const passMember = (kind: string) => {
    walker.sized(`${kind}'s name`, 4);
    walker.field(`${kind}'s type`, 1);
    walker.field(`${kind}'s values in a cell`, 4);
    walker.pipeline(`${kind}'s filters`);
  };
  walker.field("format", 4);
  for (const name of ["duplicates", "array type", "tile order", "cell order"]) walker.field(name, 1);
  walker.field("capacity", 8);
  for (const name of ["coordinates", "offsets", "validity"]) walker.pipeline(`filters for ${name}`);

  const rank = walker.field("count of dimensions", 4);
  let coordinateSize = 0;
  for (let axis = 0; axis < rank; axis++) {
    passMember("dimension");
    coordinateSize = walker.field("size of a domain", 8) / 2;
    for (const name of ["domain's low", "domain's high"]) walker.field(name, coordinateSize);
    walker.field("no extent", 1);
    walker.field("extent", coordinateSize);
  }
  const attributeCount = walker.field("count of attributes", 4);
  for (let attribute = 0; attribute < attributeCount; attribute++) {
    passMember("attribute");
    walker.sized("fill", 8);
    for (const name of ["nullable", "validity of the fill", "attribute's order"]) walker.field(name, 1);
    walker.sized("enumeration's name", 4);
  }
  return { fields: walker.fields, rank, coordinateSize, attributeCount };
}

export interface Footer {
  readonly start: number;
  /** All but those of dimensions and statistics, which no read of cells looks at. */
  readonly fields: Field[];
  /** The fields that say where the offsets of the first attribute's tiles are, for its values and its validity. */
  readonly offsetPlaces: Field[];
}

/** @param file A fragment's `__fragment_metadata.tdb`. */
export function footerOf(file: Buffer, { rank, coordinateSize, attributeCount }: SchemaLayout): Footer {
  const start = file.length - 8 - Number(file.readBigUInt64LE(file.length - 8));
  const walker = new Walker(file, start);
  const passList = (name: string) => {
    for (let attribute = 0; attribute < attributeCount; attribute++) walker.field(`${name} ${attribute}`, 8);
    walker.offset += 8 * (1 + rank);
  };
  walker.field("format", 4);
  walker.sized("schema's name", 8);
  for (const name of ["dense", "domain is null"]) walker.field(name, 1);
  for (let axis = 0; axis < rank; axis++)
    for (const name of ["written low", "written high"]) walker.field(name, coordinateSize);
  for (const name of ["sparse tiles", "cells in a tile"]) walker.field(name, 8);
  for (const name of ["has timestamps", "has deletes"]) walker.field(name, 1);
  for (const name of ["values", "var", "validity"]) passList(`size of the ${name} file`);
  walker.field("place of the R-tree", 8);
  for (const name of ["tile offsets", "var offsets", "var sizes", "validity offsets"])
    passList(`place of ${name}`);
  walker.offset = file.length - 8;
  walker.field("footer's length", 8);
  const offsetPlaces = walker.fields.filter(({ name }) => /(tile|validity) offsets 0/.test(name));
  return { start, fields: walker.fields, offsetPlaces };
}

/** @param content The decoded content of a generic tile of offsets. */
export function offsetFields(content: Buffer): Field[] {
  const walker = new Walker(content);
  for (let left = walker.field("count of offsets", 8); left > 0; left--) walker.field("offset", 8);
  return walker.fields;
}
