// Estimates the memory of the task that reads one partition. libtiledb holds every tile that the partition touches, of
// every fragment, so where fragments overlap that can be far more than the partition's own rows. Only a scan that
// needs neither a merge nor an order from libtiledb can stream through the tiles instead.
import { TilewiseError } from "../../core/errors.js";
import { at, largest, sum } from "../../core/lists.js";
import { formatCount, formatSize, MiB } from "../../core/sizes.js";
import type { LoweringContext } from "../../graph/lazy.js";
import type { TaskMemory } from "../../graph/task.js";
import { usableBytes } from "../../scheduler/shared/memory-limits.js";
import { layouts } from "../../tiledb/codes.js";
import { directReaderBytes } from "../../tiledb/direct/native.js";
import { mustMerge } from "../../tiledb/evolution.js";
import { fragmentBytes } from "../../tiledb/storage/read-memory.js";
import { isVariableLength, offsetBytes, type StoredField } from "../stored-fields.js";
import type { Partition } from "./partitions.js";
import type { ScanPayload, Streaming } from "./scan-task.js";
import { dimensionsOf, type StoredTable } from "./stored-table.js";

/** A tile is held as it is stored and as it is decoded. */
const copiesOfTile = 2;
/** To drop overwritten rows, a partition is read again, copied, concatenated and gathered. */
const copiesToDropOverwritten = 4;
/** Our sort copies the batches, and then concatenates them. */
const copiesToSort = 2;
const timestampBytes = 8;
/** The decoded size of the tiles that a streaming scan holds at once. */
const streamedBytes = 2 * MiB;
/** The dense reader decodes one attribute while it copies another. */
const denseAttributesAtOnce = 2;
/** The bytes that each row takes besides its cells: as a hash, in libtiledb's sort, and in ours for each key. */
const rowOverhead = { hashed: 32, sortedByTileDB: 96, sortedByUs: 64 };

/** The average bytes of a cell, with its offset and its validity. */
export function storedBytes({ fields, cellBytes }: StoredTable, field: StoredField): number {
  const { valuesPerCell, isNullable } = field.stored;
  return (
    at(cellBytes, fields.indexOf(field)) +
    (valuesPerCell === "variable" ? offsetBytes : 0) +
    Number(isNullable)
  );
}

/** The bytes that libtiledb holds decoded for each cell of a tile. A dense array stores no coordinates. */
function heldPerCell(table: StoredTable, payload: ScanPayload): number {
  if (table.schema.sparse) return payload.rowBytes;
  const dimensions = dimensionsOf(table);
  const sizes = payload.fields
    .filter((field) => !dimensions.includes(field))
    .map((field) => storedBytes(table, field));
  return sum(sizes.sort((first, second) => second - first).slice(0, denseAttributesAtOnce));
}

/** The bytes for each row that sorting and dropping overwritten cells take. */
function workingPerRow(
  { schema }: StoredTable,
  { layout, sortBy, overwrites, rowBytes }: ScanPayload,
): number {
  const isSortedByTileDB = schema.sparse && layout !== layouts.unordered && layout !== layouts.global;
  return (
    (overwrites ? rowOverhead.hashed : 0) +
    (isSortedByTileDB ? rowOverhead.sortedByTileDB : 0) +
    (overwrites?.droppedBy === "timestamps" ? copiesToDropOverwritten * (rowBytes + timestampBytes) : 0) +
    (sortBy.length > 0 ? copiesToSort * rowBytes + sortBy.length * rowOverhead.sortedByUs : 0)
  );
}

/** The bytes that libtiledb holds as it reads a partition. */
export function libtiledbBytes(
  table: StoredTable,
  payload: ScanPayload,
  { cellsDecoded }: Partition,
): number {
  const { streaming, overwrites } = payload;
  // An unmerged read has an open array of its own, beside that of the merged read that may follow.
  const openArrays = overwrites?.droppedBy === "libtiledb" ? 2 : 1;
  const cellsHeld = Math.min(cellsDecoded, streaming?.cells ?? Infinity);
  return (
    openArrays * table.fragmentCount * fragmentBytes + copiesOfTile * cellsHeld * heldPerCell(table, payload)
  );
}

function readerBytes(table: StoredTable, payload: ScanPayload, partition: Partition): number {
  const { reader } = payload;
  if (reader.reader === "libtiledb") return libtiledbBytes(table, payload, partition);
  const indexes = reader.origins.flatMap((origin) => ("index" in origin ? [origin.index] : []));
  return sum(indexes.map(directReaderBytes));
}

/** The memory of the task that reads a partition. */
export function scanMemory(table: StoredTable, payload: ScanPayload, partition: Partition): TaskMemory {
  const { cells } = partition;
  const buffers = payload.sizes.map(
    ([data, offsets], place) => data + (isVariableLength(at(payload.fields, place)) ? offsets : 0),
  );
  const output = table.fields.filter(({ name }) => payload.columns.includes(name));
  return {
    scratch: Math.ceil(
      sum(buffers) + readerBytes(table, payload, partition) + cells * workingPerRow(table, payload),
    ),
    output: Math.ceil(cells * sum(output.map((field) => storedBytes(table, field)))),
  };
}

/** The most bytes that one task may hold. */
export const roomForTask = (run: LoweringContext): number =>
  run.scheduler === "remote" ? run.usableBytes / run.workers : run.usableBytes;

/**
 * What a task must reserve. The scheduler admits tasks up to the whole limit, though a query's scans have only a share
 * of it, so a task that takes more than a worker's part of that share reserves the rest of the limit too.
 */
export function reservation({ scratch, output }: TaskMemory, run: LoweringContext): TaskMemory {
  const isLarge = run.scheduler !== "remote" && scratch + output > run.usableBytes / run.workers;
  const rest = Math.floor(usableBytes(run.memoryLimit) - run.usableBytes);
  return { scratch: isLarge ? scratch + rest : scratch, output };
}

/** The error for a scan whose largest task needs `bytes`, which is more than a task may hold. */
export function scanTooLarge(table: StoredTable, bytes: number, run: LoweringContext): TilewiseError {
  const { fragmentCount, order, pinned } = table;
  const limit = Math.ceil((bytes * run.memoryLimit) / run.usableBytes / MiB);
  const remedies = [
    run.scheduler === "remote" ? "Give each worker more memory" : `Raise memoryLimit to ${limit}MiB or more`,
    ...(fragmentCount > 1
      ? [`consolidate the array, which has ${formatCount(fragmentCount, "fragment")}`]
      : []),
    ...(order === "unordered" ? [] : ['read it with order: "unordered"']),
    "select fewer columns",
  ];
  return new TilewiseError(
    "MEMORY_LIMIT",
    run.operation,
    `the smallest part of ${pinned.location.uri} that can be read needs ${formatSize(bytes)}, and a task may have ${formatSize(roomForTask(run))}`,
    { received: run.memoryLimit, remedy: `${remedies.join("; or ")}.` },
  );
}

/** The limits with which a table can be streamed. It is undefined if libtiledb must merge or order the rows. */
export function streamingFor(table: StoredTable): Streaming | undefined {
  const { schema, fields, order, maySkipMerge, evolution } = table;
  if (!(schema.allowsDuplicates || maySkipMerge) || mustMerge(schema, evolution) || order === "global")
    return undefined;
  const sizes = fields.map((field) => storedBytes(table, field));
  const cells = streamedBytes / sum(sizes);
  return {
    // libtiledb takes one tile whatever its size.
    cells: Math.max(cells, largest(table.storedBoxes.map((tile) => tile.cells))),
    coordinateBytes: Math.ceil(cells * sum(sizes.slice(0, schema.dimensions.length))),
  };
}
