// Opens a stored table. It reads the array's fragment metadata once, so that planning a scan needs no I/O.
import { addon } from "../../core/addon.js";
import type { ArrayHandle, RawFragment, RawRange, RawSchema } from "../../core/addon-types.js";
import { itemSize } from "../../core/dtypes.js";
import { regularSize } from "../../core/grid.js";
import { at, product, range, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import { layouts, variableLength } from "../../tiledb/codes.js";
import { chooseReader, type ReaderChoice, reasonForArray } from "../../tiledb/direct/choice.js";
import { type Evolution, evolutionOf, forReading, mustMerge } from "../../tiledb/evolution.js";
import { boundsOf, decodeRanges, subarrayOf } from "../../tiledb/geometry.js";
import { tiledb } from "../../tiledb/library.js";
import type { Connection } from "../../tiledb/location.js";
import { spansTime, type Window } from "../../tiledb/names.js";
import { withVersion } from "../../tiledb/pinned.js";
import { isText, typeOfCode } from "../../tiledb/schema/values.js";
import type { Snapshot } from "../../tiledb/snapshot.js";
import { lastPart } from "../../tiledb/uris.js";
import type { Version } from "../../tiledb/version.js";
import type { ColumnType, Field } from "../columns.js";
import { decodeKey, keyReader, type SortKey } from "../filter/keys.js";
import { type StoredField, storedFields, valueBytes } from "../stored-fields.js";
import { ReadBuffers } from "./read-buffers.js";
import {
  type CellBox,
  dimensionsOf,
  type KeyRange,
  type ScanSettings,
  type StoredTable,
  type TableReaders,
} from "./stored-table.js";
import { mayInterleave } from "./overwrites.js";

/**
 * With fewer tiles to a partition than this, their boxes say too little, and the coordinates themselves are sampled.
 */
const tilesPerPartition = 16;
/** Sampling reads every coordinate, so an array with more cells than this is not sampled. */
const mostCellsSampled = 2 ** 24;
/** The number of coordinates sampled for each partition, which balances them to within a few percent. */
const samplesPerPartition = 512;
const mostSampleSize = 2 ** 16;
/** If a dense array's fragments cannot decode to more than this in all, their overlaps are not worth listing. */
const negligibleDecodedBytes = 16 * MiB;
/** Loading this many fragments leaves megabytes free in the heap of a thread that may never use them again. */
const manyFragments = 256;

/** Decodes the bounds of tiles as the addon lists them: each is a 32-bit length, and then that many bytes. */
function decodeBounds(type: ColumnType, bytes: Uint8Array): SortKey[] {
  const lengthBytes = Uint32Array.BYTES_PER_ELEMENT;
  const view = new DataView(bytes.buffer, bytes.byteOffset);
  const keys: SortKey[] = [];
  let offset = 0;
  while (offset + lengthBytes <= bytes.length) {
    const start = offset + lengthBytes;
    offset = start + view.getUint32(offset, true);
    keys.push(decodeKey(type, bytes.subarray(start, offset)));
  }
  return keys;
}

const isInWindow = ({ timestamps: [first, last] }: RawFragment, [start, end]: Window): boolean =>
  first <= end && last >= start;

const decodeBox = (dimensions: readonly Field[], ranges: readonly RawRange[]): KeyRange[] =>
  ranges.map(([low, high], axis) => [
    decodeKey(at(dimensions, axis).type, low),
    decodeKey(at(dimensions, axis).type, high),
  ]);

const coordinateSizes = (dimensions: readonly Field[]): number[] =>
  dimensions.map(({ type }) => ("dtype" in type ? itemSize(type.dtype) : 0));

/** The boxes of the fragments of a dense array, or just the written box if they matter little. */
async function listDenseFragments(
  { context, location }: Connection,
  { schema, window }: Snapshot,
  dimensions: readonly Field[],
  written: readonly RawRange[],
  { commits, rowBytes }: { commits: number; rowBytes: number },
): Promise<CellBox[]> {
  const { shape, tiles } = subarrayOf(schema, decodeRanges(schema, written));
  // A fragment stores whole tiles, which can reach a tile beyond the written box at each end.
  const paddedCells = product(shape.map((length, axis) => length + 2 * regularSize(at(tiles, axis))));
  const whole = [{ cells: product(shape), box: decodeBox(dimensions, written) }];
  if (commits < 2 || commits * paddedCells * rowBytes <= negligibleDecodedBytes) return whole;
  const sizes = coordinateSizes(dimensions);
  const boxes = (await tiledb().later.listFragments(context, location.uri, sizes.length))
    .filter((fragment) => isInWindow(fragment, window))
    .map((fragment) => ({ cells: fragment.cells, box: decodeBox(dimensions, boundsOf(fragment, sizes)) }));
  return boxes.length > 0 ? boxes : whole;
}

/** The tiles of each fragment of a sparse array, by the fragment's name. */
async function listSparseTiles(
  { context, location }: Connection,
  { schema, window }: Snapshot,
  dimensions: readonly Field[],
): Promise<Map<string, CellBox[]>> {
  const fragments = (await tiledb().later.listTiles(context, location.uri, coordinateSizes(dimensions)))
    .filter(({ fragment }) => isInWindow(fragment, window))
    .map(({ fragment, bounds }) => {
      const keys = dimensions.map(({ type }, axis) => decodeBounds(type, at(bounds, axis)));
      const boxes = range(at(keys, 0).length / 2).map((tile) => ({
        cells: Math.max(1, Math.min(schema.capacity, fragment.cells - tile * schema.capacity)),
        box: keys.map((own): KeyRange => [at(own, 2 * tile), at(own, 2 * tile + 1)]),
      }));
      return [lastPart(fragment.uri), boxes] as const;
    });
  return new Map(fragments);
}

/** Reads a sparse array's coordinates, and gives every `step`th as a box that stands for `step` cells. */
async function sampleCells(
  array: ArrayHandle,
  dimensions: readonly StoredField[],
  step: number,
): Promise<CellBox[]> {
  const boxes: CellBox[] = [];
  const buffers = new ReadBuffers(
    dimensions,
    dimensions.map(() => [MiB, MiB]),
    true,
  );
  const query = tiledb().createSelection(array, layouts.unordered, [], []);
  try {
    let row = Math.floor(step / 2);
    for await (const { length, columns } of buffers.read((fields) =>
      tiledb().later.submitQuery(query, fields),
    )) {
      const readers = dimensions.map(({ type }, axis) => keyReader(type, at(columns, axis)));
      for (; row < length; row += step)
        boxes.push({ cells: step, box: readers.map((keyOf) => [keyOf(row), keyOf(row)]) });
      row -= length;
    }
    return boxes;
  } finally {
    tiledb().close(query);
  }
}

/** The average bytes of a cell of each field. For variable lengths it is libtiledb's estimate. */
async function measureCells(
  array: ArrayHandle,
  fields: readonly StoredField[],
  written: readonly RawRange[] | undefined,
  isSparse: boolean,
  { misread }: Evolution,
): Promise<number[]> {
  const box = isSparse ? [] : (written ?? []);
  const query = tiledb().createSelection(
    array,
    layouts[isSparse ? "unordered" : "row-major"],
    box.map((bounds) => [bounds]),
    [],
  );
  try {
    const sizes: number[] = [];
    for (const {
      name,
      stored: { dtype, valuesPerCell, isNullable },
    } of fields) {
      if (valuesPerCell !== "variable") sizes.push(valuesPerCell * valueBytes(dtype));
      else if (misread.some((field) => field.name === name)) sizes.push(valueBytes(dtype));
      else
        sizes.push(
          Math.max(
            valueBytes(dtype),
            written ? await tiledb().later.estimateCellBytes(query, name, isNullable) : 0,
          ),
        );
    }
    return sizes;
  } finally {
    tiledb().close(query);
  }
}

/**
 * The text attributes whose fill value is one zero byte, if they can have unwritten cells. In a sparse array, only an
 * attribute that was added later can.
 */
function findZeroFilled({ attributes, sparse }: RawSchema, { added }: Evolution): string[] {
  return attributes
    .filter(({ type, valuesPerCell }) => valuesPerCell === variableLength && isText(typeOfCode(type)))
    .filter(({ name, fill }) => fill?.length === 1 && fill[0] === 0 && (!sparse || added.includes(name)))
    .map(({ name }) => name);
}

/** Where a sparse array's cells are: its tiles, or a sample if they are too few for the partitions asked for. */
async function locateCells(
  array: ArrayHandle,
  dimensions: readonly StoredField[],
  tiles: CellBox[],
  { partitionCount = 1 }: ScanSettings,
): Promise<CellBox[]> {
  const cells = sum(tiles.map((tile) => tile.cells));
  const hasFewTiles = tiles.length > 0 && tiles.length < tilesPerPartition * partitionCount;
  if (partitionCount === 1 || !hasFewTiles || cells > mostCellsSampled) return tiles;
  const samples = Math.min(samplesPerPartition * partitionCount, mostSampleSize);
  return sampleCells(array, dimensions, Math.ceil(cells / samples));
}

/** What the commits and fragments that libtiledb reads imply about overwritten cells. */
function assessOverwrites(
  schema: RawSchema,
  evolution: Evolution,
  dimensions: readonly Field[],
  { merged, consolidations }: Version,
  allCommits: readonly string[],
  fragments: ReadonlyMap<string, CellBox[]>,
): Pick<StoredTable, "isConsolidated" | "mayHaveOverwrites" | "maySkipMerge"> {
  const hidden = new Set(merged);
  const commits = allCommits.filter((name) => !hidden.has(name));
  // Any other commit may be a deletion, and the cell that a deleted one overwrote must not come back.
  const hasOnlyWrites = commits.every((name) => fragments.has(name));
  const isInterleaved = mayInterleave(schema, [...fragments.values()]);
  const isConsolidated = consolidations.length > 0 || commits.some(spansTime);
  // libtiledb's merge can lose rows of a consolidated fragment, or rows whose text goes beyond ASCII. For those it is
  // skipped even if that is slow.
  const distrustsMerge = isConsolidated || dimensions.some(({ type }) => type.kind === "text");
  return {
    isConsolidated,
    mayHaveOverwrites: !schema.allowsDuplicates && (isInterleaved || isConsolidated || !hasOnlyWrites),
    maySkipMerge:
      !schema.allowsDuplicates &&
      (isInterleaved || isConsolidated) &&
      hasOnlyWrites &&
      (distrustsMerge || !mustMerge(schema, evolution)),
  };
}

async function chooseReaders(
  snapshot: Snapshot,
  written: readonly RawRange[] | undefined,
): Promise<TableReaders> {
  const { schema } = snapshot;
  const reason = reasonForArray(snapshot);
  if (reason !== undefined || !written)
    return { reader: "libtiledb", reason: reason ?? "the array is empty" };
  const ranges = decodeRanges(schema, written);
  const subarray = subarrayOf(schema, ranges);
  if (!subarray.shape.every(Number.isSafeInteger))
    return { reader: "libtiledb", reason: "its cells lie more than 2^53 apart" };
  const choices: ReaderChoice[] = [];
  for (const attribute of schema.attributes) choices.push(await chooseReader(snapshot, attribute, ranges));
  return { subarray, choices };
}

/** Opens one version of an array as a stored table. */
export async function openStoredTable(
  operation: string,
  snapshot: Snapshot,
  settings: ScanSettings,
): Promise<StoredTable> {
  const evolution = await evolutionOf(operation, snapshot);
  const { pinned, schema } = forReading(snapshot, evolution);
  const fields = storedFields(schema);
  const dimensions = dimensionsOf({ fields, schema });
  const commits = pinned.version.names.filter((name) => !snapshot.schemaNames.includes(name));
  const table = await withVersion(operation, pinned, async (connection, open): Promise<StoredTable> => {
    const array = await open();
    const written = await tiledb().later.nonEmptyDomain(array);
    const fragments =
      schema.sparse && written
        ? await listSparseTiles(connection, snapshot, dimensions)
        : new Map<string, CellBox[]>();
    const tiles = [...fragments.values()].flat();
    const cellBytes = await measureCells(array, fields, written, schema.sparse, evolution);
    const overwrites = assessOverwrites(schema, evolution, dimensions, pinned.version, commits, fragments);
    // A sample may as well include overwritten cells. It is the last read through this handle.
    if (overwrites.maySkipMerge) tiledb().showDuplicates(array);
    const distribution = await locateCells(array, dimensions, tiles, settings);
    const storedBoxes =
      schema.sparse || !written
        ? tiles
        : await listDenseFragments(connection, snapshot, dimensions, written, {
            commits: commits.length,
            rowBytes: sum(cellBytes),
          });
    return {
      ...settings,
      ...overwrites,
      pinned,
      schema,
      evolution,
      fields,
      readers: await chooseReaders(snapshot, written),
      zeroFilled: findZeroFilled(schema, evolution),
      cellBytes,
      distribution,
      storedBoxes,
      fragmentCount: schema.sparse ? fragments.size : storedBoxes.length,
      written: written && decodeBox(dimensions, written),
    };
  });
  if (table.fragmentCount >= manyFragments) addon().trimHeap();
  return table;
}
