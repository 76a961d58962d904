// An array's metadata, in the forms that TileDB-Py reads and writes.
import { types } from "node:util";

import type { RawMetadata } from "../core/addon-types.js";
import { bytesOf, dataOver, dtypeOfData, isDType, type TypedArray } from "../core/dtypes.js";
import { invalid, show } from "../core/errors.js";
import { isList, isPlainObject } from "../core/lists.js";
import { checkText } from "../core/options.js";
import { defaultDType, isScalar } from "../core/scalars.js";
import { type CellType, modes } from "./codes.js";
import type { Location } from "./contexts.js";
import { tiledb } from "./library.js";
import { connect } from "./location.js";
import type { CellValue } from "./schema/types.js";
import { codeOfType, decodeValue, encodeValue, typeOfCode } from "./schema/values.js";
import { Transaction } from "./writing/transaction.js";

export type MetadataValue = CellValue;

// TileDB-Py's prefixes for the cells of an array, and for its shape if it has several axes.
const cellsPrefix = "__np_flat_";
const shapePrefix = "__np_shape_";

export function decodeMetadata(entries: readonly RawMetadata[]): Record<string, MetadataValue> {
  const decoded = entries.flatMap(({ key, type, bytes = new Uint8Array() }): [string, MetadataValue][] => {
    const dtype = typeOfCode(type);
    if (key.startsWith(shapePrefix)) return [];
    if (!key.startsWith(cellsPrefix)) return [[key, decodeValue(bytes, dtype)]];
    return [
      [
        key.slice(cellsPrefix.length),
        isDType(dtype) ? dataOver(dtype, bytes.slice().buffer) : decodeValue(bytes, dtype),
      ],
    ];
  });
  return Object.fromEntries(decoded);
}

function typeFor(operation: string, key: string, value: unknown): CellType {
  if (typeof value === "string") return "string";
  const items = isList(value) ? Array.from(value) : [value];
  const [dtype = "float64", other] = new Set(
    items.map((item) => (isScalar(item) ? defaultDType(item) : "other")),
  );
  if (dtype !== "other" && other === undefined) return dtype;
  throw invalid(
    operation,
    `the value of ${show(key)}`,
    "text, a scalar, a list of scalars of one kind, a typed array or null",
    value,
  );
}

/** Each key's other spellings are deleted, so that a new value hides the old whatever its form. */
export function encodeMetadata(operation: string, entries: unknown): RawMetadata[] {
  if (!isPlainObject(entries) && !types.isMap(entries))
    throw invalid(operation, "the entries", "an object or a Map", entries);
  return (types.isMap(entries) ? [...entries] : Object.entries(entries)).flatMap(([given, value]) => {
    const key = checkText(operation, "a key", given);
    const dtype = dtypeOfData(value);
    const deletions = ["", cellsPrefix, shapePrefix].map((prefix) => ({ key: prefix + key, type: 0 }));
    if (value === null || value === undefined) return deletions;
    const type = dtype ?? typeFor(operation, key, value);
    const bytes = dtype
      ? bytesOf(value as TypedArray).slice()
      : encodeValue(operation, `the value of ${show(key)}`, value, type);
    const entry = { key: dtype ? cellsPrefix + key : key, type: codeOfType(operation, type), bytes };
    return [...deletions.filter((deletion) => deletion.key !== entry.key), entry];
  });
}

export async function stageMetadata(
  operation: string,
  { staged, timestamp }: Transaction,
  entries: readonly RawMetadata[],
): Promise<void> {
  if (entries.length === 0) return;
  await connect(operation, staged, async (connection) =>
    tiledb().later.writeMetadata(await connection.open(modes.write, [0, timestamp]), entries),
  );
}

export async function writeMetadata(
  location: Location,
  entries: readonly RawMetadata[],
  timestamp: number | undefined,
): Promise<void> {
  const operation = "setMetadata";
  const transaction = await Transaction.begin(operation, location, { kind: "update", timestamp });
  try {
    await stageMetadata(operation, transaction, entries);
    await transaction.commit([]);
  } finally {
    await transaction.abandon();
  }
}
