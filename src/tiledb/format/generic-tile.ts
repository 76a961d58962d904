// A generic tile is the envelope of a schema or an enumeration on disk: a header, a filter pipeline, and chunks.
// libtiledb compresses every one with gzip, and then encrypts it if the array has a key.
import { createDecipheriv } from "node:crypto";
import { inflateSync } from "node:zlib";

import { messageOf, TilewiseError } from "../../core/errors.js";
import { MiB } from "../../core/sizes.js";
import { ByteReader, damagedError } from "./byte-reader.js";

export interface StoredFilter {
  readonly type: number;
  readonly options: Buffer;
}

export interface StoredPipeline {
  /** Whether a tile is cut into chunks. Of the largest size of a chunk, libtiledb heeds only whether it is 0. */
  readonly isChunked: boolean;
  readonly filters: readonly StoredFilter[];
}

export const filterTypes = {
  none: 0,
  gzip: 1,
  zstd: 2,
  lz4: 3,
  rle: 4,
  bzip2: 5,
  bitshuffle: 8,
  byteshuffle: 9,
  aes: 11,
} as const;

/** The format's number, two sizes, a datatype, a cell size, the kind of encryption and the pipeline's size. */
const headerBytes = 34;
/** libtiledb compresses at most 64 KiB at a time, so a chunk that decodes to more than this is damaged. */
const mostChunkBytes = MiB;
const nonceBytes = 12;
const tagBytes = 16;

interface Chunk {
  readonly metadata: Buffer;
  readonly data: Buffer;
}

export function readPipeline(reader: ByteReader): StoredPipeline {
  const isChunked = reader.uint32() > 0;
  const filters = reader.list(reader.uint32(), () => ({
    type: reader.uint8(),
    options: reader.bytes(reader.uint32()),
  }));
  return { isChunked, filters };
}

const damagedTile = (problem: string): TilewiseError =>
  damagedError(`a schema of the array is damaged: ${problem}`);

/** Undoes a filter that encodes, part by part, the metadata and then the data of the filter before it. */
function decodeParts(chunk: Chunk, decode: (part: Buffer, metadata: ByteReader) => Buffer): Chunk {
  const metadata = new ByteReader(chunk.metadata);
  const data = new ByteReader(chunk.data);
  let room = mostChunkBytes;
  const readPart = (): Buffer => {
    metadata.uint32(); // The decoded size.
    const stored = data.bytes(metadata.uint32());
    let part: Buffer;
    try {
      part = decode(stored, metadata);
    } catch (error) {
      throw error instanceof TilewiseError ? error : damagedTile(messageOf(error));
    }
    room -= part.length;
    if (room < 0) throw damagedTile("a chunk is too large");
    return part;
  };
  const metadataParts = metadata.uint32();
  const dataParts = metadata.uint32();
  return {
    metadata: Buffer.concat(metadata.list(metadataParts, readPart)),
    data: Buffer.concat(metadata.list(dataParts, readPart)),
  };
}

function undoFilter(chunk: Chunk, { type }: StoredFilter, key: string | Uint8Array | undefined): Chunk {
  if (type === filterTypes.gzip)
    return decodeParts(chunk, (part) => inflateSync(part, { maxOutputLength: mostChunkBytes }));
  if (type !== filterTypes.aes || key === undefined)
    throw new TilewiseError("STORAGE", "read", `a schema of the array has the unexpected filter ${type}`);
  return decodeParts(chunk, (part, metadata) => {
    const decipher = createDecipheriv("aes-256-gcm", key, metadata.bytes(nonceBytes));
    decipher.setAuthTag(metadata.bytes(tagBytes));
    return Buffer.concat([decipher.update(part), decipher.final()]);
  });
}

/** The content of a file that is one generic tile. */
export function decodeGenericTile(file: Uint8Array, key: string | Uint8Array | undefined): Buffer {
  const reader = new ByteReader(file);
  reader.bytes(headerBytes);
  const { filters } = readPipeline(reader);
  const chunks = reader.list(reader.uint64(), () => {
    const decodedBytes = reader.uint32();
    const dataBytes = reader.uint32();
    const stored: Chunk = { metadata: reader.bytes(reader.uint32()), data: reader.bytes(dataBytes) };
    const { data } = filters.reduceRight((chunk, filter) => undoFilter(chunk, filter, key), stored);
    if (data.length !== decodedBytes) throw damagedTile("a chunk decodes to the wrong size");
    return data;
  });
  return Buffer.concat(chunks);
}
