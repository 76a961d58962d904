// Finds the fragments that one version of a dense, local array reads, and parses their footers. The direct reader
// needs no more than this to find any tile.
import { addonWith } from "../../core/addon.js";
import type { Ranges, RawSchema } from "../../core/addon-types.js";
import { itemSize } from "../../core/dtypes.js";
import { at, getOrInsert, inGroups, largest, maxBy, range } from "../../core/lists.js";
import { RecentMap } from "../../core/recent.js";
import { KiB, MiB } from "../../core/sizes.js";
import { localFolder } from "../files.js";
import { damagedError } from "../format/byte-reader.js";
import {
  type DenseFooter,
  footerBytesIn,
  metadataFileName,
  parseDenseFooter,
  schemaNameIn,
} from "../format/footer.js";
import { decodeGenericTile } from "../format/generic-tile.js";
import { parseSchemaFile, type StoredSchema } from "../format/schema-file.js";
import { boundsOf, coordinateTypes, declaredDomain, decodeRanges } from "../geometry.js";
import { firstTimeOf, folderOf, formatOf, liesInside } from "../names.js";
import type { Snapshot } from "../snapshot.js";
import { leaveToLibtiledb } from "./reasons.js";

export interface DenseFragment {
  readonly name: string;
  /** The coordinates that it holds. */
  readonly domain: Ranges;
  readonly schema: StoredSchema;
  readonly files: DenseFooter["attributes"];
}

interface Native {
  readonly later: {
    readFileEnds(paths: readonly string[], bytes: number): Promise<{ size: number; bytes: Uint8Array }[]>;
  };
}

const formats = { oldest: 12, newest: 22 };
/** A footer takes about 90 bytes for each field, so the first guess serves up to some 40 of them. */
const footerBytes = { usual: 4 * KiB, most: 4 * MiB };
/** Footers are read this many at a time, which bounds the memory that their files' ends take. */
const footersPerCall = 256;

/** Fragments by the paths of their metadata. A fragment never changes, and its name is never given to another. */
const knownFragments = new RecentMap<string, DenseFragment>(4096);

/** The ends of some metadata files, each long enough to hold its footer. */
async function readFooters(paths: readonly string[]): Promise<Uint8Array[]> {
  const { later } = addonWith<Native>();
  const ends = (await later.readFileEnds(paths, footerBytes.usual)).map(({ bytes }) => bytes);
  for (const [place, end] of ends.entries()) {
    const needed = footerBytesIn(end);
    if (needed > footerBytes.most) throw damagedError("a fragment's footer is too long");
    if (needed > end.length) ends[place] = at(await later.readFileEnds([at(paths, place)], needed), 0).bytes;
  }
  return ends;
}

/** The names of the fragments that libtiledb would read. */
function visibleNames({ pinned: { version }, schemaNames, hasStrayVacuumFile }: Snapshot): string[] {
  if (hasStrayVacuumFile) leaveToLibtiledb("a vacuum of the array is unfinished");
  const others = new Set([...schemaNames, ...version.merged]);
  const names = version.names.filter((name) => !others.has(name) && liesInside(name, version.window));
  const unknown = names.map(formatOf).find((format) => format < formats.oldest || format > formats.newest);
  if (unknown !== undefined)
    leaveToLibtiledb(
      `a fragment has format ${unknown}, and not one from ${formats.oldest} to ${formats.newest}`,
    );
  return names;
}

const compare = (first: bigint, second: bigint): number => Number(first > second) - Number(first < second);

const intersects = (first: Ranges, second: Ranges): boolean =>
  first.every(([low, high], axis) => low <= at(second, axis)[1] && high >= at(second, axis)[0]);

/**
 * Sorts the fragments of one timestamp by position, which keeps neighbours together. They must not overlap, because
 * libtiledb's sort is not stable, and so only it knows which would show.
 */
function sortTied(tied: readonly DenseFragment[]): DenseFragment[] {
  const lowOn = (axis: number, { domain }: DenseFragment): bigint => at(domain, axis)[0];
  const axes = range(largest(tied.map(({ domain }) => domain.length)));
  const axis = maxBy(axes, (own) => new Set(tied.map((fragment) => lowOn(own, fragment))).size) ?? 0;
  const sorted = tied.toSorted((first, second) => compare(lowOn(axis, first), lowOn(axis, second)));
  let reaching: DenseFragment[] = [];
  for (const fragment of sorted) {
    reaching = reaching.filter(({ domain }) => at(domain, axis)[1] >= lowOn(axis, fragment));
    if (reaching.some(({ domain }) => intersects(domain, fragment.domain)))
      leaveToLibtiledb(`fragments that overlap share the timestamp ${firstTimeOf(fragment.name)}`);
    reaching.push(fragment);
  }
  return sorted;
}

function oldestFirst(fragments: readonly DenseFragment[]): DenseFragment[] {
  const byTime = new Map<number, DenseFragment[]>();
  for (const fragment of fragments) getOrInsert(byTime, firstTimeOf(fragment.name), () => []).push(fragment);
  return [...byTime].sort(([first], [second]) => first - second).flatMap(([, tied]) => sortTied(tied));
}

/** Whether a stored schema puts each cell in the same place of the same tile as the schema in force does. */
function hasSameTiles(stored: StoredSchema, { tileOrder, cellOrder, dimensions }: RawSchema): boolean {
  const none = new Uint8Array();
  return (
    stored.tileOrder === tileOrder &&
    stored.cellOrder === cellOrder &&
    stored.dimensions.length === dimensions.length &&
    dimensions.every(({ type, domain = none, tile = none }, axis) => {
      const own = at(stored.dimensions, axis);
      return own.type === type && own.domain.equals(domain) && own.tile.equals(tile);
    })
  );
}

/** The fragments that a version reads, oldest first. It throws if the direct reader cannot be sure of them. */
export async function loadFragments(snapshot: Snapshot): Promise<DenseFragment[]> {
  const { schema, schemaNames } = snapshot;
  const { uri } = snapshot.pinned.location;
  const sizes = (coordinateTypes(schema) ?? []).map(itemSize);
  const arrayDomain = declaredDomain(schema);
  const schemas = new Map<string, StoredSchema>();

  async function schemaNamed(name: string): Promise<StoredSchema> {
    if (!schemaNames.includes(name)) throw damagedError("a fragment names a schema that the array lacks");
    const file = await localFolder("read", uri).files.read(`${uri}/__schema/${name}`);
    const stored = parseSchemaFile(decodeGenericTile(file, undefined));
    if (!hasSameTiles(stored, schema))
      leaveToLibtiledb("a fragment was written with other dimensions or orders");
    schemas.set(name, stored);
    return stored;
  }

  function describe(name: string, fileEnd: Uint8Array, own: StoredSchema): DenseFragment {
    const footer = parseDenseFooter(fileEnd, sizes, own.attributes.length);
    const domain = decodeRanges(schema, boundsOf(footer, sizes));
    const isInside = domain.every(
      ([low, high], axis) =>
        at(arrayDomain, axis)[0] <= low && low <= high && high <= at(arrayDomain, axis)[1],
    );
    if (footer.format !== formatOf(name) || !isInside)
      throw damagedError("a fragment's footer does not suit it");
    return { name, domain, schema: own, files: footer.attributes };
  }

  const fragments: DenseFragment[] = [];
  const unread: string[] = [];
  const pathOf = (name: string): string => `${uri}/${folderOf(name)}/${metadataFileName}`;
  for (const name of visibleNames(snapshot)) {
    const known = knownFragments.get(pathOf(name));
    if (known) fragments.push(known);
    else unread.push(name);
  }
  for (const names of inGroups(unread, footersPerCall)) {
    for (const [place, end] of (await readFooters(names.map(pathOf))).entries()) {
      const schemaName = schemaNameIn(end);
      const fragment = describe(
        at(names, place),
        end,
        schemas.get(schemaName) ?? (await schemaNamed(schemaName)),
      );
      knownFragments.set(pathOf(fragment.name), fragment);
      fragments.push(fragment);
    }
  }
  return oldestFirst(fragments);
}
