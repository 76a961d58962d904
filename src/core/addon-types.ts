// What native/ exports, apart from the functions that a routine declares in its own file.
// The addon checks each argument's kind and each access's bounds, so a fault on this
// side is an error and not a crash.
import type { Box } from "./boxes.js";
import type { TypedArray } from "./dtypes.js";
import type { Layout } from "./layouts.js";

declare const brand: unique symbol;

/** A native object. It ends when closed or collected. */
export interface Resource<Name extends string = string> {
  readonly [brand]: Name;
}
export type Program = Resource<"program">;
export type Context = Resource<"context">;
export type ArrayHandle = Resource<"array">;
export type Query = Resource<"query">;
/** A `BoxReader` of native/pipeline/box_reader.h, by which the addon reads a source itself. */
export type NativeReader = Resource<"reader">;

/** A typed array, or the number of a pooled block. */
export type Memory = TypedArray | number;

/** Cells in memory, with offset and strides in cells. Without memory, the offsets themselves are the values. */
export type StridedBuffer = readonly [memory: Memory | undefined, offset: number, strides: readonly number[]];

/** Instruction n defines value n. `arguments` name earlier values, and `buffer` an input's view or an output. */
export type Instruction =
  | { readonly action: "constant"; readonly bytes: Uint8Array }
  | { readonly action: "load"; readonly buffer: number; readonly itemSize: number }
  | { readonly action: "positions"; readonly buffer: number }
  | { readonly action: "apply"; readonly kernel: string; readonly arguments: readonly number[] }
  | { readonly action: "check"; readonly message: string; readonly arguments: readonly number[] }
  | { readonly action: "store"; readonly buffer: number; readonly arguments: readonly number[] }
  | {
      readonly action: "reduce";
      readonly buffer: number;
      readonly reducer: string;
      /** Whether the last argument is each cell's group. */
      readonly isGrouped?: boolean | undefined;
      readonly arguments: readonly number[];
    };

/** The groups that the states of grouped reductions hold, one after another. Cells of other groups are left out. */
export interface GroupRange {
  readonly first: number;
  readonly count: number;
  readonly cellsEach: number;
}

export interface RawFilter {
  readonly type: number;
  /** Each option's code, and its value padded to 8 bytes. */
  readonly options: readonly (readonly [number, Uint8Array])[];
}

export type RawRange = readonly [low: Uint8Array, high: Uint8Array];

export interface RawDimension {
  readonly name: string;
  readonly type: number;
  readonly domain?: Uint8Array | undefined;
  readonly tile?: Uint8Array | undefined;
  readonly filters: readonly RawFilter[];
}

export interface RawEnumeration {
  readonly name: string;
  readonly type: number;
  readonly valuesPerCell: number;
  readonly ordered: boolean;
  readonly data: Uint8Array;
  readonly offsets: Uint8Array;
}

export interface RawAttribute {
  readonly name: string;
  readonly type: number;
  readonly valuesPerCell: number;
  readonly nullable: boolean;
  readonly fill?: Uint8Array | undefined;
  readonly fillIsValid: boolean;
  readonly enumeration?: RawEnumeration | undefined;
  readonly filters: readonly RawFilter[];
}

export interface RawSchema {
  readonly dimensions: readonly RawDimension[];
  readonly attributes: readonly RawAttribute[];
  readonly sparse: boolean;
  readonly cellOrder: number;
  readonly tileOrder: number;
  readonly capacity: number;
  readonly allowsDuplicates: boolean;
  readonly coordsFilters?: readonly RawFilter[] | undefined;
  readonly offsetsFilters?: readonly RawFilter[] | undefined;
  readonly validityFilters?: readonly RawFilter[] | undefined;
  readonly currentDomain?: readonly RawRange[] | undefined;
}

export interface RawFragment {
  readonly uri: string;
  readonly timestamps: readonly [number, number];
  readonly bytes: number;
  readonly cells: number;
  /** For each dimension asked for, the low and the high bound side by side. */
  readonly domain: readonly Uint8Array[];
}

export interface RawMetadata {
  readonly key: string;
  readonly type: number;
  /** Absent to delete the entry. */
  readonly bytes?: Uint8Array | undefined;
}

export type QueryBuffer = readonly [memory: Memory, bytes: number];

export interface QueryField {
  readonly name: string;
  readonly data: QueryBuffer;
  readonly offsets?: QueryBuffer | undefined;
  readonly validity?: QueryBuffer | undefined;
}

/** Whether a query has given all its cells, and the bytes that it has just put in each field's buffers. */
export interface Submission {
  readonly complete: boolean;
  readonly dataSizes: readonly number[];
  readonly offsetSizes: readonly number[];
}

/** In postfix order: a field compared with a value, or with null; or, without a name, a joining of the last two. */
export interface ConditionTerm {
  readonly code: number;
  readonly name?: string;
  readonly value?: Uint8Array | undefined;
}

/** Inclusive coordinates on each dimension. */
export type Ranges = readonly (readonly [bigint, bigint])[];

export interface ScatterAxis {
  readonly memory: Memory;
  readonly itemSize: number;
  readonly origin: bigint;
  readonly stride: number;
}

/** A grid as the addon takes it: for each axis, the rising positions at which it is cut, both ends included. */
export type Boundaries = readonly (readonly number[])[];

/** Row-major blocks that make up a box of an array, in row-major order. */
export interface BlockGrid {
  readonly boundaries: Boundaries;
  readonly blocks: readonly Memory[];
}

/** How the addon gets the cells of an input: from one piece of memory, from blocks, or by reading them. */
export type NativeCells =
  | { readonly layout: Layout<Memory | undefined> }
  | { readonly blocks: BlockGrid }
  | { readonly reader: NativeReader; readonly tiling: Tiling };

/** The tiles of a source, by which the addon counts the bytes that it reads. The first may be cut short. */
export type Tiling = Readonly<Record<"shape" | "tileShape" | "firstTileShape", readonly number[]>>;

/** Some views of one array. `origin`, `axes` and `steps` are those of the view's `Transform`. */
export interface NativeInput {
  readonly cells: NativeCells;
  readonly itemSize: number;
  /** Whether each view of each piece is copied into the program's order first. */
  readonly isTransposed: boolean;
  readonly views: readonly ({ readonly buffer: number } & Record<
    "origin" | "axes" | "steps",
    readonly number[]
  >)[];
}

/** A dense attribute over a rectangle whose first cell has the coordinates `origin`. */
interface DenseAttribute {
  readonly attribute: string;
  readonly itemSize: number;
  readonly layout: number;
  readonly origin: readonly bigint[];
  readonly cellOrder: readonly number[];
  /** The value of null cells, if the attribute is nullable. */
  readonly fill: Uint8Array | undefined;
}

interface MemoryFunctions {
  allocateBlock(bytes: number): number;
  /** Makes a block outlive the thread that allocated it. False if that thread has already ended. */
  adoptBlock(id: number): boolean;
  releaseBlock(id: number): void;
  limitPool(idleBytes: number): void;
  measurePool(): { usedBytes: number; idleBytes: number };
  preferHugePages(data: TypedArray): void;
}

interface KernelFunctions {
  compileProgram(instructions: readonly Instruction[], groups?: GroupRange): Program;
  /**
   * Runs a program over each piece in turn.
   * @param order The axes from slowest to fastest, as the program walks them.
   * @param outputs Where the first cell of the first piece goes, for each output.
   * @param isCopy Whether the program only stores a row-major box of its one input.
   * @param progress The number of pieces that are done, which are skipped, and the bytes of the tiles read for them.
   */
  runPieces(
    program: Program,
    pieces: Boundaries,
    order: readonly number[],
    inputs: readonly NativeInput[],
    outputs: readonly StridedBuffer[],
    isCopy: boolean,
    progress: Float64Array,
  ): void;
  readBox(reader: NativeReader, box: Box, target: Memory): void;
  copyCells(shape: readonly number[], itemSize: number, target: StridedBuffer, source: StridedBuffer): void;
  copyFromBlocks(grid: BlockGrid, box: Box, itemSize: number, target: StridedBuffer): void;
  reductionStateSize(reducer: string): number;
  resetReduction(reducer: string, state: Memory): void;
  mergeReduction(reducer: string, state: Memory, other: Memory): void;
  finishReduction(reducer: string, state: Memory, output: Memory): void;
  instructionSet(): string;
  fillNulls(values: Memory, validity: Memory, count: number, fill: Uint8Array): void;
  /** Puts values at their coordinates, and marks those in `seen`, a byte a cell. False if one was marked already. */
  scatterCells(
    count: number,
    itemSize: number,
    target: Memory,
    seen: Memory,
    values: Memory,
    axes: readonly ScatterAxis[],
  ): boolean;
}

interface HashFunctions {
  /** Mixes a column into the hashes of its rows. `layout` is the size of a cell, or the offsets of text. */
  hashColumn(count: number, hashes: BigUint64Array, data: Uint8Array, layout: number | Int32Array): void;
  hasRepeats(hashes: readonly BigUint64Array[]): boolean;
}

interface SystemFunctions {
  /** Swaps two paths in one step. False if these two cannot be swapped. */
  exchangePaths(first: string, second: string): boolean;
  /** Takes an advisory lock without waiting. It lasts until the descriptor is closed. */
  lockFile(descriptor: number): "locked" | "busy" | "unsupported";
  /**
   * Ends this process once its parent has gone, even if JavaScript never gets another turn. It removes `folder` first.
   */
  exitWithParent(parent: number, folder?: string): void;
  /** Hands the C library's unused memory back to the system. */
  trimHeap(): void;
  /** Has the C library keep up to this many freed bytes for each thread. */
  tuneHeap(bytes: number): void;
}

interface TileDBFunctions {
  loadTileDB(path: string): [major: number, minor: number, patch: number];
  createContext(parameters: Readonly<Record<string, string | Uint8Array>>): Context;
  listParameters(): string[];

  objectType(context: Context, uri: string): number;
  openArray(context: Context, uri: string, mode: number, window?: readonly [number, number]): ArrayHandle;
  nonEmptyDomain(array: ArrayHandle): RawRange[] | undefined;
  readMetadata(array: ArrayHandle): RawMetadata[];
  writeMetadata(array: ArrayHandle, entries: readonly RawMetadata[]): void;
  describeSchema(array: ArrayHandle, optionsByFilter: readonly (readonly number[] | undefined)[]): RawSchema;
  createArray(context: Context, uri: string, schema: RawSchema): void;
  /** Creates an empty array with the same schema, but for its current domain. */
  createGrownCopy(array: ArrayHandle, uri: string, ranges: readonly RawRange[] | undefined): void;

  createQuery(array: ArrayHandle, layout: number, ranges: Ranges): Query;
  submitQuery(query: Query, fields: readonly QueryField[]): Submission;
  /** Ends a write in global order, which may have been submitted many times. Only then is there a fragment. */
  finalizeQuery(query: Query): void;
  /** A dimension without ranges is taken whole. A write to a sparse array lists no dimensions. */
  createSelection(
    array: ArrayHandle,
    layout: number,
    ranges: readonly (readonly RawRange[])[],
    condition: readonly ConditionTerm[],
  ): Query;
  /** Has this handle of a sparse array read overwritten cells too. */
  showDuplicates(array: ArrayHandle): void;
  /** The average size of the cells of a variable-length field that a query would read. */
  estimateCellBytes(query: Query, name: string, isNullable: boolean): number;
  /** libtiledb's counters, as JSON. */
  queryStatistics(query: Query): string;
  createDenseReader(array: ArrayHandle, attribute: DenseAttribute): NativeReader;
  writtenFragments(query: Query): string[];
  /** Writes rows that are in any order as one fragment, and gives its URI. The dimensions' fields come first. */
  writeSparse(array: ArrayHandle, rows: number, fields: readonly QueryField[]): string;

  listFragments(context: Context, uri: string, dimensions: number): RawFragment[];
  /**
   * `sizes` has 0 for a string dimension. Each dimension's bounds are the low and high one of each tile, each after a
   * uint32 length.
   */
  listTiles(
    context: Context,
    uri: string,
    sizes: readonly number[],
  ): { fragment: RawFragment; bounds: Uint8Array[] }[];
  mergeFragments(context: Context, uri: string, names: readonly string[]): void;
  consolidate(context: Context, uri: string): void;

  isFolder(context: Context, uri: string): boolean;
  isFile(context: Context, uri: string): boolean;
  removeFolder(context: Context, uri: string): void;
  removeFile(context: Context, uri: string): void;
  touchFile(context: Context, uri: string): void;
  copyFile(context: Context, from: string, to: string): void;
  /** Copies a file through this process, and not within its store. */
  reuploadFile(context: Context, from: string, to: string): void;
  moveFile(context: Context, from: string, to: string): void;
  listFolder(context: Context, uri: string): string[];
  readFile(context: Context, uri: string): Uint8Array;
  writeFile(context: Context, uri: string, content: Uint8Array): void;
}

type Functions = MemoryFunctions & KernelFunctions & HashFunctions & SystemFunctions & TileDBFunctions;

export type LaterFunctions = {
  [Name in keyof Functions]: (
    ...parameters: Parameters<Functions[Name]>
  ) => Promise<ReturnType<Functions[Name]>>;
};

export interface Addon extends Functions {
  /** The same functions, run off the JavaScript thread. */
  readonly later: LaterFunctions;
  close(resource: Resource): void;
}
