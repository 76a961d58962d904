// The values of libtiledb's enumerations.
import { type DType, timeUnits } from "../core/dtypes.js";

export const modes = { read: 0, write: 1 } as const;
export const objectTypes = { none: 0, group: 1, array: 2 } as const;
export const layouts = { "row-major": 0, "col-major": 1, global: 2, unordered: 3, hilbert: 4 } as const;

/** The comparisons of a query condition, and the ways to join two conditions. */
export const conditionCodes = { "<": 0, "<=": 1, ">": 2, ">=": 3, "=": 4, "!=": 5, and: 0, or: 1 } as const;

/** The number of values in a cell whose length varies. */
export const variableLength = 2 ** 32 - 1;

/** TileDB's types that are not dtypes. `"string"` is UTF-8. */
export type OtherType =
  "string" | "ascii" | "char" | "blob" | "utf16" | "utf32" | "ucs2" | "ucs4" | "any" | "wkb" | "wkt";
export type CellType = DType | OtherType;

/** TileDB's types, in the order of their codes. It has timedeltas only in hours and smaller units. */
export const cellTypes: readonly CellType[] = [
  ...([
    "int32",
    "int64",
    "float32",
    "float64",
    "char",
    "int8",
    "uint8",
    "int16",
    "uint16",
    "uint32",
    "uint64",
  ] as const),
  ...(["ascii", "string", "utf16", "utf32", "ucs2", "ucs4", "any"] as const),
  ...timeUnits.map((unit) => `datetime64[${unit}]` as const),
  ...timeUnits.slice(timeUnits.indexOf("h")).map((unit) => `timedelta64[${unit}]` as const),
  ...(["blob", "bool", "wkb", "wkt"] as const),
];
