import type { TypedArray } from "../../core/dtypes.js";
import type { CellType } from "../codes.js";

export type FilterName =
  | "none"
  | "gzip"
  | "zstd"
  | "lz4"
  | "rle"
  | "bzip2"
  | "doubleDelta"
  | "bitWidthReduction"
  | "bitshuffle"
  | "byteshuffle"
  | "positiveDelta"
  | "checksumMd5"
  | "checksumSha256"
  | "dictionary"
  | "scaleFloat"
  | "xor"
  | "webp"
  | "delta";

export interface Filter {
  readonly name: FilterName;
  /** For the compressors. */
  readonly level?: number | undefined;
  /** For bitWidthReduction and positiveDelta, in bytes. */
  readonly window?: number | undefined;
  /** For delta and doubleDelta: the type to take the cells for. */
  readonly reinterpret?: CellType | undefined;
  /** These three are for scaleFloat. */
  readonly byteWidth?: number | undefined;
  readonly factor?: number | undefined;
  readonly offset?: number | undefined;
  /** These three are for webp. */
  readonly quality?: number | undefined;
  readonly inputFormat?: number | undefined;
  readonly lossless?: boolean | undefined;
}

/** A list, or text such as `"(byteshuffle, -1), (gzip, 9)"`. */
export type Filters = string | readonly (FilterName | Filter)[];

/** A position on a dimension. One that is read back has the dimension's scalar type. */
export type Coordinate = number | bigint | Date | string;

/** Both ends are included. */
export type CoordinateRange = readonly [low: Coordinate, high: Coordinate];

export type CellValue =
  number | bigint | boolean | Date | string | TypedArray | readonly (number | bigint | boolean)[];

export interface DimensionSchema {
  readonly name: string;
  /** An integer or time type; for a sparse array also a float or `"string"`. */
  readonly dtype: CellType;
  /** A string dimension has none. */
  readonly domain?: CoordinateRange | undefined;
  /** Default: for a dense array, tiles of about 2 MiB; for a sparse one, the whole domain. */
  readonly tile?: number | bigint | undefined;
  readonly filters?: Filters | undefined;
}

/** Labels for an integer attribute, whose cells are positions in `values`. */
export interface Enumeration {
  readonly name: string;
  readonly dtype: CellType;
  readonly values: readonly CellValue[];
  readonly ordered?: boolean | undefined;
}

export interface AttributeSchema {
  /** `""` is the unnamed attribute. */
  readonly name: string;
  readonly dtype: CellType;
  /** Default: `"variable"` for text and blobs, else 1. */
  readonly valuesPerCell?: number | "variable" | undefined;
  readonly nullable?: boolean | undefined;
  /** The value of cells that have not been written. Default: null if that is allowed, else TileDB's for the dtype. */
  readonly fill?: CellValue | null | undefined;
  readonly filters?: Filters | undefined;
  readonly enumeration?: Enumeration | undefined;
}

export interface ArraySchema {
  readonly dimensions: readonly DimensionSchema[];
  readonly attributes: readonly AttributeSchema[];
  readonly sparse?: boolean | undefined;
  readonly cellOrder?: "row-major" | "col-major" | "hilbert" | undefined;
  readonly tileOrder?: "row-major" | "col-major" | undefined;
  /** Cells in each tile of a sparse array. */
  readonly capacity?: number | undefined;
  readonly allowsDuplicates?: boolean | undefined;
  readonly coordsFilters?: Filters | undefined;
  readonly offsetsFilters?: Filters | undefined;
  readonly validityFilters?: Filters | undefined;
  /** The part of the domain that is in use. Writes past its end grow it. */
  readonly currentDomain?: readonly CoordinateRange[] | undefined;
}
