// An array's metadata, in the forms that TileDB-Py reads and writes.
import { types } from "node:util";

import type { RawMetadata } from "../core/addon-types.js";
import { bytesOf, dataOver, dtypeOfData, isDType, type TypedArray } from "../core/dtypes.js";
import { invalid, show } from "../core/errors.js";
import { isList, isPlainObject } from "../core/lists.js";
import { checkAttached, checkList, checkText } from "../core/options.js";
import { defaultDType, isScalar } from "../core/scalars.js";
import { type CellType, modes } from "./codes.js";
import type { Location } from "./contexts.js";
import { tiledb } from "./library.js";
import { listMetadata, readMerges } from "./listing.js";
import type { Connection } from "./location.js";
import { liesInside, overlaps, spansTime, timestampsOf } from "./names.js";
import { withVersion } from "./pinned.js";
import type { CellValue } from "./schema/types.js";
import { codeOfType, decodeValue, encodeValue, typeOfCode } from "./schema/values.js";
import type { Snapshot } from "./snapshot.js";
import { backdatedWrite, changedError, checkHistory, narrowWindow, vacuumedAway } from "./version.js";
import { StagedWrite } from "./writing/staged-write.js";

export type MetadataValue = CellValue;

/** TileDB-Py's prefixes for the keys of the cells of an array, and of its shape if it has several axes. */
const cellsPrefix = "__np_flat_";
const shapePrefix = "__np_shape_";

function decodeMetadata(entries: readonly RawMetadata[]): Record<string, MetadataValue> {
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
  const items = isList(value) ? checkList(operation, `the value of ${show(key)}`, value) : [value];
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

/**
 * The entries to write for a user's metadata. Each key's other spellings are deleted, so that a new value hides the old
 * whatever its form.
 */
export function encodeMetadata(operation: string, entries: unknown): RawMetadata[] {
  if (!isPlainObject(entries) && !types.isMap(entries))
    throw invalid(operation, "the entries", "an object or a Map", entries);
  return (types.isMap(entries) ? [...entries] : Object.entries(entries)).flatMap(([given, value]) => {
    const key = checkText(operation, "a key", given);
    checkAttached(operation, `the value of ${show(key)}`, value);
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

/** Throws unless the files of metadata in a snapshot, or consolidations of just those, are all that its window has. */
async function checkMetadata(connection: Connection, { metadataNames, window }: Snapshot): Promise<string> {
  const log = await listMetadata(connection);
  const narrowed = narrowWindow(window, metadataNames);
  const merges = await readMerges(connection, log, (name) => overlaps(name, window));
  checkHistory(connection, log, merges, { window, kind: "dense" });
  const present = log.names.filter((name) => metadataNames.length > 0 && liesInside(name, narrowed));
  const known = new Set(metadataNames);
  if (present.some((name) => !known.has(name) && !spansTime(name) && !merges.has(name)))
    throw changedError(connection, backdatedWrite);
  const isHeld = (name: string): boolean =>
    present.some((other) => other === name || (spansTime(other) && liesInside(name, timestampsOf(other))));
  if (!metadataNames.every(isHeld)) throw changedError(connection, vacuumedAway);
  return [...present, ...merges.keys()].join();
}

/** The metadata of a snapshot that was taken with it. */
export function readMetadata(snapshot: Snapshot): Promise<Record<string, MetadataValue>> {
  const { pinned, window, metadataNames } = snapshot;
  return withVersion("getMetadata", pinned, async (connection) => {
    let before = await checkMetadata(connection, snapshot);
    if (metadataNames.length === 0) return {};
    for (;;) {
      const array = await connection.open(modes.read, narrowWindow(window, metadataNames));
      const entries = await tiledb().later.readMetadata(array);
      const after = await checkMetadata(connection, snapshot);
      if (after === before) return decodeMetadata(entries);
      before = after;
    }
  });
}

export async function writeMetadata(
  location: Location,
  entries: readonly RawMetadata[],
  timestamp: number | undefined,
): Promise<void> {
  const write = await StagedWrite.begin("setMetadata", location, { kind: "update", timestamp });
  try {
    await write.setMetadata(entries);
    await write.commit([]);
  } finally {
    await write.abandon();
  }
}
