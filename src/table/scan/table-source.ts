// One version of an array, with what it takes to divide a read of it.
import { addon } from "../../core/addon.js";
import type { ArrayHandle, RawFragment, RawRange, RawSchema } from "../../core/addon-types.js";
import { itemSize } from "../../core/dtypes.js";
import { regularSize } from "../../core/grid.js";
import { at, product, range, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import { layouts, variableLength } from "../../tiledb/codes.js";
import { type Evolution, evolutionOf, forReading, mustMerge } from "../../tiledb/evolution.js";
import { boundsOf, decodeRanges, subarrayOf } from "../../tiledb/geometry.js";
import { tiledb } from "../../tiledb/library.js";
import type { Connection } from "../../tiledb/location.js";
import { timestampsOf, type Window } from "../../tiledb/names.js";
import { withVersion } from "../../tiledb/pinned.js";
import { isText, typeOfCode } from "../../tiledb/schema/values.js";
import type { Pinned, Snapshot } from "../../tiledb/snapshot.js";
import { lastPart } from "../../tiledb/uris.js";
import type { ColumnType, Field } from "../columns.js";
import { decodeKey, keyReader, type SortKey } from "../filter/keys.js";
import { type StoredField, storedFields, valueBytes } from "../stored-fields.js";
import { ReadBuffers } from "./read-buffers.js";
import { interleave } from "./unmerged.js";

export const cellOrders = ["unordered", "row-major", "col-major", "global"] as const;
export type RowOrder = (typeof cellOrders)[number];

export interface ScanSettings {
  readonly partitionCount: number | undefined;
  readonly readBufferSize: number | undefined;
  readonly mayGrowBuffers: boolean;
  readonly order: RowOrder;
}

export const defaultScan: ScanSettings = {
  partitionCount: undefined,
  readBufferSize: undefined,
  mayGrowBuffers: true,
  order: "unordered",
};

/** Both ends are included. */
export type KeyRange = readonly [low: SortKey, high: SortKey];

/** Some cells, and the box round them. */
export interface CellGroup {
  readonly cells: number;
  readonly box: readonly KeyRange[];
}

export interface TableSource extends ScanSettings {
  readonly pinned: Pinned;
  readonly schema: RawSchema;
  readonly evolution: Evolution;
  readonly fields: readonly StoredField[];
  /** The text attributes in which one zero byte is a cell that was never written, and reads as empty text. */
  readonly zeroFilled: readonly string[];
  /** For each field, the average bytes of a cell's values. */
  readonly cellBytes: readonly number[];
  /** The box round all that has been written, if anything has. */
  readonly written: readonly KeyRange[] | undefined;
  /** Where a sparse array's cells are. It only guides the cuts, so it need not be exact. */
  readonly groups: readonly CellGroup[];
  /** What libtiledb decodes: each tile of a sparse array, or each fragment of a dense one, oldest first. */
  readonly stored: readonly CellGroup[];
  /** About how many fragments an open array has. */
  readonly fragmentCount: number;
  /** Whether some fragment merges others. */
  readonly isConsolidated: boolean;
  /** Whether a sparse array without duplicates may store several cells at the same coordinates. */
  readonly mayHaveOverwrites: boolean;
  /** Whether reading it in the order of its storage would take a slow merge, which may be skipped. */
  readonly maySkipMerge: boolean;
}

/** With fewer tiles to a partition than this, their boxes say too little, and the coordinates themselves are sampled. */
const tilesPerPartition = 16;
const mostCellsSampled = 2 ** 24;
const samplesPerPartition = 512;
/** If all the fragments of a dense array could not make more than this, where they overlap is not worth finding out. */
const negligibleBytes = 16 * MiB;
/** Loading this many fragments leaves megabytes free in the heap of a thread that may never use them again. */
const manyFragments = 256;

function decodeBounds(type: ColumnType, bytes: Uint8Array): SortKey[] {
  const [keys, view] = [[] as SortKey[], new DataView(bytes.buffer, bytes.byteOffset)];
  for (let start = 4; start <= bytes.length; start += 4)
    keys.push(decodeKey(type, bytes.subarray(start, (start += view.getUint32(start - 4, true)))));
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

/** The fragments of a dense array, or the written box alone where they matter little. */
async function listBoxes(
  { context, location }: Connection,
  { schema, window }: Snapshot,
  dimensions: readonly Field[],
  written: readonly RawRange[],
  { commits, rowBytes }: { commits: number; rowBytes: number },
): Promise<CellGroup[]> {
  const { shape, tiles } = subarrayOf(schema, decodeRanges(schema, written));
  const paddedCells = product(shape.map((length, axis) => length + 2 * regularSize(at(tiles, axis))));
  const whole = [{ cells: product(shape), box: decodeBox(dimensions, written) }];
  if (commits < 2 || commits * paddedCells * rowBytes <= negligibleBytes) return whole;
  const sizes = coordinateSizes(dimensions);
  const boxes = (await tiledb().later.listFragments(context, location.uri, sizes.length))
    .filter((fragment) => isInWindow(fragment, window))
    .map((fragment) => ({ cells: fragment.cells, box: decodeBox(dimensions, boundsOf(fragment, sizes)) }));
  return boxes.length > 0 ? boxes : whole;
}

/** The tiles of each fragment of a sparse array. */
async function listGroups(
  { context, location }: Connection,
  { schema, window }: Snapshot,
  dimensions: readonly Field[],
): Promise<Map<string, CellGroup[]>> {
  const fragments = (await tiledb().later.listTiles(context, location.uri, coordinateSizes(dimensions)))
    .filter(({ fragment }) => isInWindow(fragment, window))
    .map(({ fragment, bounds }) => {
      const keys = dimensions.map(({ type }, axis) => decodeBounds(type, at(bounds, axis)));
      const groups = range(at(keys, 0).length / 2).map((tile) => ({
        cells: Math.max(1, Math.min(schema.capacity, fragment.cells - tile * schema.capacity)),
        box: keys.map((own): KeyRange => [at(own, 2 * tile), at(own, 2 * tile + 1)]),
      }));
      return [lastPart(fragment.uri), groups] as const;
    });
  return new Map(fragments);
}

async function sampleCells(
  array: ArrayHandle,
  dimensions: readonly StoredField[],
  step: number,
): Promise<CellGroup[]> {
  const groups: CellGroup[] = [];
  const buffers = new ReadBuffers(
    dimensions,
    dimensions.map(() => [MiB, MiB]),
    true,
  );
  const query = tiledb().createSelection(array, layouts.unordered, [], []);
  try {
    let row = Math.floor(step / 2);
    for await (const { length, columns } of buffers.read(tiledb().later, query)) {
      const readers = dimensions.map(({ type }, axis) => keyReader(type, at(columns, axis)));
      for (; row < length; row += step)
        groups.push({ cells: step, box: readers.map((keyOf) => [keyOf(row), keyOf(row)]) });
      row -= length;
    }
    return groups;
  } finally {
    tiledb().close(query);
  }
}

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

/** A sparse array has unwritten cells only in an attribute that was added after them. */
function findZeroFilled({ attributes, sparse }: RawSchema, { added }: Evolution): string[] {
  return attributes
    .filter(({ type, valuesPerCell }) => valuesPerCell === variableLength && isText(typeOfCode(type)))
    .filter(({ name, fill }) => fill?.length === 1 && fill[0] === 0 && (!sparse || added.includes(name)))
    .map(({ name }) => name);
}

export async function openSource(
  operation: string,
  snapshot: Snapshot,
  settings: ScanSettings,
): Promise<TableSource> {
  const evolution = await evolutionOf(operation, snapshot);
  const { pinned, schema } = forReading(snapshot, evolution);
  const fields = storedFields(schema);
  const dimensions = fields.slice(0, schema.dimensions.length);
  const source = await withVersion(operation, pinned, async (connection, open): Promise<TableSource> => {
    const array = await open();
    const written = await tiledb().later.nonEmptyDomain(array);
    const fragments =
      schema.sparse && written
        ? await listGroups(connection, snapshot, dimensions)
        : new Map<string, CellGroup[]>();
    const tiles = [...fragments.values()].flat();
    let groups = tiles;
    const [cells, { partitionCount: count = 1 }] = [sum(groups.map((group) => group.cells)), settings];
    if (
      count > 1 &&
      groups.length > 0 &&
      groups.length < tilesPerPartition * count &&
      cells <= mostCellsSampled
    )
      groups = await sampleCells(
        array,
        dimensions,
        Math.ceil(cells / Math.min(samplesPerPartition * count, 2 ** 16)),
      );
    const cellBytes = await measureCells(array, fields, written, schema.sparse, evolution);
    // Any other commit may be a deletion, and the cell that a deleted one overwrote must not come back.
    const hasOnlyWrites = pinned.version.names.every(
      (name) => fragments.has(name) || snapshot.schemaNames.includes(name),
    );
    const commits = pinned.version.names.filter((name) => !snapshot.schemaNames.includes(name));
    const isInterleaved = interleave(schema, [...fragments.values()]);
    const isConsolidated = commits.map(timestampsOf).some(([first, last]) => first < last);
    const stored =
      schema.sparse || !written
        ? tiles
        : await listBoxes(connection, snapshot, dimensions, written, {
            commits: commits.length,
            rowBytes: sum(cellBytes),
          });
    // libtiledb's merge can lose a row whose text goes beyond ASCII, which is worse than the slow reader that then serves.
    const hasText = dimensions.some(({ type }) => type.kind === "text");
    return {
      ...settings,
      pinned,
      schema,
      evolution,
      fields,
      zeroFilled: findZeroFilled(schema, evolution),
      cellBytes,
      groups,
      stored,
      fragmentCount: schema.sparse ? fragments.size : stored.length,
      isConsolidated,
      mayHaveOverwrites: !schema.allowsDuplicates && (isInterleaved || isConsolidated || !hasOnlyWrites),
      maySkipMerge:
        !schema.allowsDuplicates &&
        isInterleaved &&
        hasOnlyWrites &&
        (hasText || !mustMerge(schema, evolution)),
      written: written && decodeBox(dimensions, written),
    };
  });
  if (source.fragmentCount >= manyFragments) addon().trimHeap();
  return source;
}
