// What the array engine knows of storage: it reads sources and writes sinks. Each storage format implements these
// interfaces in a folder of its own, and is listed in src/formats.ts.
import type { Memory, NativeReader } from "./addon-types.js";
import { type Box, cellsIn, intersect, type Shape, wholeBox } from "./boxes.js";
import type { DType } from "./dtypes.js";
import { type Grid, regularSize, wholePartsAround } from "./grid.js";
import { lookUp } from "./lists.js";

/** How a stored array is laid out. Positions count from 0, whatever the format's own coordinates are. */
export interface StorageLayout {
  readonly shape: Shape;
  /** The units in which cells are stored, and so are cheapest to read or write. The grid is regular. */
  readonly tiles: Grid;
  /** The axes from slowest to fastest among the cells of a tile. Cells are read and written in this order. */
  readonly cellOrder: readonly number[];
  /** The axes from slowest to fastest among the tiles. */
  readonly tileOrder: readonly number[];
}

/** A source or a sink on its way to a worker: the name of its format, and structured-clone data for that format. */
export interface SerializedStorage {
  readonly format: string;
  readonly data: unknown;
}

/** What a thread keeps for the length of a run, such as open files. */
export interface SharedResources {
  /** The run's one object under a key. It is closed when the run ends. */
  shared<T extends { close(): void }>(key: string, make: () => T): T;
}

/** The reads that one stage makes of a source. */
export interface ReadPattern {
  /** The box of the source that the reads cover together. */
  readonly box: Box;
  /** The shape of one read. */
  readonly readShape: Shape;
  /** The most tiles that one read touches. */
  readonly mostTiles: number;
}

/** The memory that reading a source takes, besides the buffer that receives the cells. */
export interface ReadMemory {
  /** The bytes held during the most costly read. */
  readonly readBytes: number;
  /** The bytes held for as long as the source is open. */
  readonly openBytes: number;
  /** What the user can do to be rid of about `bytes` of the above, if there is anything. */
  readonly remedy?: { readonly advice: string; readonly bytes: number } | undefined;
}

/** What a worker's reader of a source may count on. */
export interface ReadAllowance {
  readonly reads: ReadPattern;
  /** The bytes that a read may take beyond those of `memoryFor`, if it meets something unforeseen. */
  readonly spareBytes: number;
}

/** Which of a format's readers serves an array. */
export interface ReaderUse {
  readonly uri: string;
  /** For TileDB, `"direct"` or `"libtiledb"`. */
  readonly reader: string;
  /** Why the direct reader does not. */
  readonly reason?: string;
}

export const describeReader = ({ reader, reason }: Omit<ReaderUse, "uri">): string =>
  `by ${reader === "direct" ? "the direct reader" : reader}${reason === undefined ? "" : `, because ${reason}`}`;

/**
 * One version of a stored array. Its cells must not change; a read fails if the version has gone. Its `tiles` are parts
 * of the stored ones, if those are large and can be read in part.
 */
export interface Source extends StorageLayout {
  readonly storedTiles: Grid;
  readonly dtype: DType;
  /** Equal for sources that have the same cells, so that they are read once. It is never shown. */
  readonly identity: string;
  /** Equal for sources that share one open file, whose `openBytes` are then counted once. */
  readonly fileIdentity: string;
  /** Where the source is, for plans and pictures. It holds no credentials. */
  readonly uri: string;
  /** The name of the variable or attribute at `uri`, or "" if it has none. */
  readonly member: string;
  /** The reader that is planned for, if the format has several. */
  readonly reader?: ReaderUse;
  /** Whether a read waits long for its answer, so that few large reads beat many small ones. */
  readonly isRemote: boolean;
  /** Whether reading takes much longer than copying the cells would, as it does if they are compressed or remote. */
  readonly isCostly: boolean;
  /** The cost of reading one tile, in bytes: its size, or more for a tile so small that overheads dominate. */
  readonly tileCost: number;
  /** Whether the reader that `open` gives has `withNativeReader`. */
  readonly hasNativeReader: boolean;

  /**
   * Work that makes `memoryFor` more exact, such as listing files, or undefined if none is needed.
   * It is not worth doing if it could not add `negligibleBytes` to a read of `readBytes`.
   */
  indexing?(readBytes: number, negligibleBytes: number): (() => Promise<void>) | undefined;
  memoryFor(reads: ReadPattern): ReadMemory;
  open(resources: SharedResources, allowance: ReadAllowance): SourceReader;
  serialize(): SerializedStorage;
}

export interface SourceReader {
  /** Fills `memory` with the cells of a box, in the source's cell order. */
  read(box: Box, memory: Memory): Promise<void>;
  /**
   * Lends a reader that the addon can call itself about `reads` times, with no JavaScript in between. If that reader
   * fails, `use` may be called again with another, and then goes on from the read that failed.
   */
  withNativeReader?: <T>(reads: number, use: (reader: NativeReader) => Promise<T>) => Promise<T>;
  /** The reader that served the last read, if the format has several. */
  use?: () => ReaderUse;
}

/** A write that has begun. Tasks write boxes to it, and readers see none of them before the commit. */
export interface Sink<Result = unknown> extends StorageLayout {
  /** What the write is called in plans, reports and errors. */
  readonly name: string;
  /** The sizes of write that suit the format. A task writes a slab of whole tiles, within these bounds if it can. */
  readonly slabBytes: { readonly least: number; readonly most: number };

  /** The bytes that writing a box of this shape takes, besides the buffers that hold its cells. */
  memoryFor(shape: Shape): number;
  /** What a worker needs in order to open a `SinkWriter`. */
  serialize(): SerializedStorage;
  /** Makes visible just the writes that gave these receipts. A task that ran twice has made others too. */
  commit(receipts: readonly unknown[], signal: AbortSignal | undefined): Promise<Result>;
  /** Removes what was written, after the run has failed. */
  abandon(): Promise<void>;
}

export interface SinkWriter {
  /**
   * Writes a box, from one buffer in the sink's cell order for each of the arrays that are written together.
   * @returns A receipt for the commit, as structured-clone data.
   */
  write(box: Box, memories: readonly Memory[]): Promise<unknown>;
}

/** How a storage format's sources and sinks are rebuilt from the `data` of their serialised form. */
export interface StorageFormat {
  deserializeSource(data: unknown): Source;
  /** Absent for a format that is only read. */
  openWriter?(data: unknown, resources: SharedResources): SinkWriter;
}

/** The storage formats by name. */
export type StorageFormats = ReadonlyMap<string, StorageFormat>;

export function deserializeSource(formats: StorageFormats, { format, data }: SerializedStorage): Source {
  return lookUp(formats, format).deserializeSource(data);
}

export const tileShapeOf = ({ tiles }: Pick<StorageLayout, "tiles">): number[] => tiles.map(regularSize);

/** The cells of the tiles that a box touches, not counting any beyond the edges of the array. */
export function cellsDecoded({ tiles, shape }: StorageLayout, box: Box): number {
  return cellsIn(intersect(wholePartsAround(tiles, box), wholeBox(shape)));
}
