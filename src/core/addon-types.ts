// What native/ exports. The addon checks each argument's kind and each access's bounds, so a fault on this
// side is an error and not a crash.
import type { Box } from "./boxes.js";
import type { TypedArray } from "./dtypes.js";

declare const brand: unique symbol;

/** A native object. It ends when closed or collected. */
export interface Resource<Name extends string = string> {
  readonly [brand]: Name;
}
export type Program = Resource<"program">;
export type Context = Resource<"context">;
export type ArrayHandle = Resource<"array">;
export type Query = Resource<"query">;

/** A typed array, or the number of a pooled block. */
export type Memory = TypedArray | number;

/** Cells in memory, with offset and strides in cells. Without memory, the offsets themselves are the values. */
export type StridedBuffer = readonly [memory: Memory | undefined, offset: number, strides: readonly number[]];

/** Instruction n defines value n. `arguments` name earlier values, and `span` one of the run's spans. */
export type Instruction =
  | { readonly action: "constant"; readonly bytes: Uint8Array }
  | { readonly action: "load"; readonly span: number; readonly itemSize: number }
  | { readonly action: "ramp"; readonly span: number }
  | { readonly action: "apply"; readonly kernel: string; readonly arguments: readonly number[] }
  | { readonly action: "check"; readonly message: string; readonly arguments: readonly number[] }
  | { readonly action: "store"; readonly span: number; readonly arguments: readonly number[] }
  | {
      readonly action: "fold";
      readonly span: number;
      readonly reducer: string;
      /** Whether the last argument is each cell's group. */
      readonly isGrouped?: boolean | undefined;
      readonly arguments: readonly number[];
    };

/** The groups that the states of grouped folds hold, one after another. Cells of other groups are left out. */
export interface GroupWindow {
  readonly first: number;
  readonly count: number;
  readonly cellsEach: number;
}

/** An axis of a source along which cells are picked by int64 positions. The source holds `length` from `start` on. */
export interface Lookup {
  readonly positions: StridedBuffer;
  readonly start: number;
  readonly length: number;
  readonly stride: number;
}

/** `count` products of dense matrices. A turned one lies in memory as its transpose. */
export interface Product extends Readonly<Record<"count" | "rows" | "columns" | "depth", number>> {
  readonly isLeftTurned: boolean;
  readonly isRightTurned: boolean;
  /** Whether to add to the result, rather than overwrite it. */
  readonly adds: boolean;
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

/** Row-major blocks that make up a box of an array, in row-major order. */
export interface BlockGrid {
  readonly cuts: readonly (readonly number[])[];
  readonly blocks: readonly Memory[];
}

/** A dense attribute that is not nullable. Most fields are those of `Tiling`. */
interface ScannedAttribute extends Record<"shape" | "tile" | "tileOffset" | "cellOrder", readonly number[]> {
  readonly array: ArrayHandle;
  readonly attribute: string;
  readonly layout: number;
  readonly origin: readonly bigint[];
}

/** Views of one source, with the fields of `Transform`. */
export type ScanFeed = (ScannedAttribute | BlockGrid) & {
  readonly itemSize: number;
  readonly views: readonly ({ readonly span: number } & Record<
    "origin" | "axes" | "steps",
    readonly number[]
  >)[];
};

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
  compileProgram(instructions: readonly Instruction[], groups?: GroupWindow): Program;
  runProgram(program: Program, shape: readonly number[], spans: readonly StridedBuffer[]): void;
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

interface RoutineFunctions {
  /** Copies to each cell of the target the one that the lookups name for it, if the source holds that. */
  gatherCells(
    shape: readonly number[],
    itemSize: number,
    target: StridedBuffer,
    source: StridedBuffer,
    lookups: readonly Lookup[],
  ): void;
  /** For each part of a grid that some of `count` points fall in, the box round those points. */
  surveyPositions(
    count: number,
    positions: readonly Memory[],
    cuts: readonly (readonly number[])[],
  ): [start: number[], stop: number[]][];
  /** Moves the values whose mask is set to the front, and counts them. */
  selectCells(count: number, itemSize: number, values: Memory, mask: Memory): number;
  /** Sorts each row of uint64 keys stably, in place, but may leave cells outside `first` to `stop` unsorted. */
  sortRows(
    rows: number,
    length: number,
    first: number,
    stop: number,
    keys: Memory,
    carried: Memory | undefined,
  ): void;
  /** Replaces each uint64 key by the place where it would go in a sorted table. */
  searchKeys(length: number, table: Memory, count: number, keys: Memory, side: "left" | "right"): void;
  /** Accumulates in place along the middle of three axes, from `carries` if it `continues`, and leaves the last totals there. */
  accumulate(
    reducer: string,
    outer: number,
    length: number,
    inner: number,
    cells: Memory,
    carries: Memory,
    continues: boolean,
  ): void;
  /** Mixes a column into the hashes of its rows. `layout` is the size of a cell, or the offsets of text. */
  hashColumn(count: number, hashes: BigUint64Array, data: Uint8Array, layout: number | Int32Array): void;
  hasRepeats(hashes: readonly BigUint64Array[]): boolean;
  loadBlas(path: string): void;
  multiplyMatrices(type: string, product: Product, left: Memory, right: Memory, result: Memory): void;
}

interface SystemFunctions {
  /** Swaps two paths in one step. False if these two cannot be swapped. */
  exchangePaths(first: string, second: string): boolean;
  /** Takes an advisory lock without waiting. It lasts until the descriptor is closed. */
  lockFile(descriptor: number): "locked" | "busy" | "unsupported";
  /** Ends this process once its parent has gone, even if JavaScript never gets another turn. It removes `folder` first. */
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
  submitQuery(
    query: Query,
    fields: readonly QueryField[],
  ): { complete: boolean; dataSizes: number[]; offsetSizes: number[] };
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
  /**
   * Runs a program over each part of a grid, reading the feeds for it. The other spans are given for the grid's first cell.
   * @returns The bytes of the tiles that were read.
   */
  scan(
    program: Program,
    cuts: readonly (readonly number[])[],
    order: readonly number[],
    feeds: readonly ScanFeed[],
    spans: readonly (StridedBuffer | undefined)[],
  ): number;
  writtenFragments(query: Query): string[];

  listFragments(context: Context, uri: string, dimensions: number): RawFragment[];
  /** `sizes` has 0 for a string dimension. Each dimension's bounds are the low and high one of each tile, each after a uint32 length. */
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

type Functions = MemoryFunctions & KernelFunctions & RoutineFunctions & SystemFunctions & TileDBFunctions;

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
