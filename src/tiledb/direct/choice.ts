// Chooses how an attribute is read: straight from its fragments' files, or by libtiledb.
import type { Ranges, RawAttribute, RawFilter } from "../../core/addon-types.js";
import { type Box, cellsIn, type Shape } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { show } from "../../core/errors.js";
import { offsetInFirstPart } from "../../core/grid.js";
import { at, getOrInsert, product, sameItems } from "../../core/lists.js";
import { KiB } from "../../core/sizes.js";
import { type ReaderUse, tileShapeOf } from "../../core/storage.js";
import { keyParameter } from "../config.js";
import { damagedError } from "../format/byte-reader.js";
import { filterTypes, type StoredPipeline } from "../format/generic-tile.js";
import { lengthsOf, subarrayOf } from "../geometry.js";
import { filterNameOf } from "../schema/filters.js";
import { plainDTypeOf } from "../schema/values.js";
import type { Pinned, Snapshot } from "../snapshot.js";
import { isLocalPath } from "../uris.js";
import { type DenseFragment, loadFragments } from "./fragments.js";
import { type DirectIndex, loadCodecsFor, type TileFile } from "./native.js";
import { leaveToLibtiledb, reasonFrom } from "./reasons.js";

export type ReaderChoice =
  | { readonly reader: "direct"; readonly index: DirectIndex }
  /** `reason` completes the sentence "libtiledb reads it, because ...". */
  | { readonly reader: "libtiledb"; readonly reason: string };

export function readerUseOf(uri: string, { reader, reason }: Omit<ReaderUse, "uri">): ReaderUse {
  return reason === undefined ? { uri, reader } : { uri, reader, reason };
}

const { none, gzip, zstd, lz4, rle, bitshuffle, byteshuffle } = filterTypes;
const knownFilters: readonly number[] = [gzip, zstd, lz4, bitshuffle, byteshuffle];
/** Each filter adds to a chunk's metadata, for which the addon has a fixed room. */
const mostFilters = 8;

const codesOf = (filters: readonly Pick<RawFilter, "type">[]): number[] =>
  filters.map(({ type }) => type).filter((type) => type !== none);

/** The codes of a pipeline's filters, all of which the addon must know. */
function knownCodes(filters: readonly RawFilter[], subject: string): number[] {
  const codes = codesOf(filters);
  const unknown = codes.find((code) => !knownFilters.includes(code));
  if (unknown !== undefined) leaveToLibtiledb(`${subject} is under the filter ${filterNameOf(unknown)}`);
  if (codes.length > mostFilters) leaveToLibtiledb(`${subject} is under more than ${mostFilters} filters`);
  return codes;
}

/** Why libtiledb must read every attribute of an array, if it must. */
export function reasonForArray({ schema, pinned: { location }, readerOff }: Snapshot): string | undefined {
  if (readerOff !== undefined) return readerOff;
  if (schema.sparse) return "the array is sparse";
  if (!isLocalPath(location.uri)) return "the array is not on a local disk";
  if (keyParameter in location.parameters) return "the array is encrypted";
  const tuning = Object.keys(location.parameters).find((name) => name.startsWith("sm."));
  return tuning && `storageOptions set ${tuning}, which only libtiledb heeds`;
}

/** The stored size of an unfiltered tile: a count, and a header for each chunk of up to 64 KiB. */
const plainTileBytes = (bytes: number): number => 8 + 12 * Math.ceil(bytes / (64 * KiB)) + bytes;
/** A tile under filters has at least its count of chunks and one header. */
const leastTileBytes = 20;

/** What is the same for an attribute's values, or for their validity, in every fragment. */
interface CellKind {
  readonly part: "values" | "validity";
  readonly filters: readonly number[];
  readonly fill: Uint8Array;
}

/** A fragment that has the attribute, as `a<number>.tdb`. */
interface Holder {
  readonly fragment: DenseFragment;
  readonly number: number;
  readonly box: Box;
  readonly tileCount: number;
}

function fileOf({ fragment, number, tileCount }: Holder, kind: CellKind, tileShape: Shape): TileFile {
  const isValues = kind.part === "values";
  const pipeline: StoredPipeline = isValues
    ? at(fragment.schema.attributes, number).pipeline
    : fragment.schema.validityPipeline;
  if (!sameItems(codesOf(pipeline.filters), kind.filters))
    leaveToLibtiledb("its filters differ between fragments");
  if (!pipeline.isChunked) leaveToLibtiledb("its tiles are not cut into chunks");

  const { size, offsetsPlace } = at(fragment.files, number)[kind.part];
  const tileBytes = product(tileShape) * kind.fill.length;
  const suitsTiles =
    kind.filters.length === 0
      ? size === tileCount * plainTileBytes(tileBytes)
      : size >= tileCount * leastTileBytes;
  if (!suitsTiles || ![size, offsetsPlace, tileBytes].every(Number.isSafeInteger))
    throw damagedError("the size of a fragment's file does not suit its tiles");
  return { name: `a${number}${isValues ? "" : "_validity"}.tdb`, size, offsetsPlace };
}

/** The fragments that have an attribute and reach into some ranges. */
function findHolders(
  fragments: readonly DenseFragment[],
  attribute: RawAttribute,
  ranges: Ranges,
  { tileShape, tileOrigin }: Pick<DirectIndex, "tileShape" | "tileOrigin">,
): Holder[] {
  const holders: Holder[] = [];
  for (const fragment of fragments) {
    const { domain, schema } = fragment;
    if (domain.some(([low, high], axis) => low > at(ranges, axis)[1] || high < at(ranges, axis)[0])) continue;
    const number = schema.attributes.findIndex(({ name }) => name === attribute.name);
    const own = schema.attributes[number];
    // A fragment from before the attribute was added gives its fill, as does a place with no fragment.
    if (!own && holders.length === 0) continue;
    if (own?.type !== attribute.type || own.valuesPerCell !== 1 || own.nullable !== attribute.nullable)
      leaveToLibtiledb("it has been dropped and added again");

    const box = {
      start: domain.map(([low], axis) => Number(low - at(ranges, axis)[0])),
      shape: lengthsOf(domain),
    };
    if (!Number.isSafeInteger(cellsIn(box)))
      throw damagedError("a fragment has more cells than a file can hold");
    const tileCounts = tileShape.map((extent, axis) => {
      const start = at(box.start, axis) - at(tileOrigin, axis);
      return Math.floor((start + at(box.shape, axis) - 1) / extent) + 1 - Math.floor(start / extent);
    });
    holders.push({ fragment, number, box, tileCount: product(tileCounts) });
  }
  return holders;
}

/** A version never changes, so its fragments serve every attribute and every read. */
const fragmentsByVersion = new WeakMap<Pinned, Promise<DenseFragment[]>>();

async function indexAttribute(
  snapshot: Snapshot,
  attribute: RawAttribute,
  ranges: Ranges,
): Promise<DirectIndex> {
  const { schema, pinned } = snapshot;
  const subject = `attribute ${show(attribute.name)}`;
  const dtype = plainDTypeOf(attribute);
  if (!dtype || attribute.fill?.length !== itemSize(dtype))
    leaveToLibtiledb(`${subject} does not hold one number in each cell`);
  const values: CellKind = {
    part: "values",
    filters: knownCodes(attribute.filters, subject),
    fill: attribute.fill,
  };
  const { validityFilters = [] } = schema;
  const validity: CellKind | undefined = attribute.nullable
    ? {
        part: "validity",
        filters: sameItems(codesOf(validityFilters), [rle])
          ? [rle]
          : knownCodes(validityFilters, `the validity of ${subject}`),
        fill: Uint8Array.of(Number(attribute.fillIsValid)),
      }
    : undefined;

  const subarray = subarrayOf(schema, ranges);
  const grid = {
    tileShape: tileShapeOf(subarray),
    tileOrigin: subarray.tiles.map((axis) => -offsetInFirstPart(axis)),
  };
  if (!Number.isSafeInteger(product(grid.tileShape) * itemSize(dtype)))
    leaveToLibtiledb("its tiles are larger than any file");
  const fragments = await getOrInsert(fragmentsByVersion, pinned, () => loadFragments(snapshot));
  const holders = findHolders(fragments, attribute, ranges, grid);
  const storedCells = (kind: CellKind): DirectIndex["values"] => ({
    filters: kind.filters,
    fill: kind.fill,
    files: holders.map((holder) => fileOf(holder, kind, grid.tileShape)),
  });
  const index = {
    uri: pinned.location.uri,
    ...grid,
    cellOrder: subarray.cellOrder,
    tileOrder: subarray.tileOrder,
    fragments: holders.map(({ fragment, box }) => ({ name: fragment.name, box })),
    values: storedCells(values),
    validity: validity && storedCells(validity),
  };
  loadCodecsFor(index);
  return index;
}

/** How to read an attribute over some coordinates. It reads the footer of each fragment, once for a version. */
export async function chooseReader(
  snapshot: Snapshot,
  attribute: RawAttribute,
  ranges: Ranges,
): Promise<ReaderChoice> {
  const reason = reasonForArray(snapshot);
  if (reason !== undefined) return { reader: "libtiledb", reason };
  try {
    return { reader: "direct", index: await indexAttribute(snapshot, attribute, ranges) };
  } catch (error) {
    return { reader: "libtiledb", reason: reasonFrom(error) };
  }
}
