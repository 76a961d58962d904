// What schema evolution means for reading one version of an array.
//
// Each fragment is written with one schema, but libtiledb decodes all of them with the schema in force, matching
// attributes by name. That is right for an attribute that was only added: older fragments give its fill. It is wrong
// in these cases, for which libtiledb raises no error, so we refuse them:
//
// - An attribute was dropped, and added again in another form. The old bytes would be decoded as the new form.
// - In a dense array, a fragment without the attribute is newer than one with it. The old values would show in
//   some of the tiles that the newer fragment touches, and the fill in others.
// - An attribute was dropped, and the fragments were then merged. A read of an earlier time would give its fill.
//
// An array with one schema costs nothing here. Otherwise its schemas are read, and the footers of its fragments
// only if the schemas differ in their attributes, which those of a growing domain do not.
import type { RawSchema } from "../core/addon-types.js";
import { mapConcurrently } from "../core/concurrency.js";
import { codeOf, show, TilewiseError } from "../core/errors.js";
import { getOrInsert } from "../core/lists.js";
import { variableLength } from "./codes.js";
import { keyParameter } from "./config.js";
import { metadataFileName, schemaNameIn } from "./format/footer.js";
import { decodeGenericTile, filterTypes, type StoredFilter } from "./format/generic-tile.js";
import {
  parseEnumeration,
  parseSchemaFile,
  type StoredAttribute,
  type StoredEnumeration,
} from "./format/schema-file.js";
import type { Connection } from "./location.js";
import { folderOf, legacySchemaFile, namesItsSchema, spansTime, timestampsOf } from "./names.js";
import { withVersion } from "./pinned.js";
import { typeOfCode } from "./schema/values.js";
import type { Snapshot } from "./snapshot.js";
import { isUsed } from "./version.js";

/** What the schemas of an array mean for reading the attributes of one version. */
export interface Evolution {
  /** The attributes that some schema lacks. A consolidation may have stored their fill. */
  readonly added: readonly string[];
  /** The attributes that some fragment lacks. It gives their fill, yet fails every query condition on them. */
  readonly partial: readonly string[];
  /** The attributes that no fragment has. */
  readonly unwritten: readonly string[];
  /** The fields that libtiledb would misread, each with the reason. */
  readonly misread: readonly { readonly name: string; readonly reason: string }[];
}

interface FragmentSchema {
  readonly name: string;
  /** The name of its schema. */
  readonly schema: string;
}

const noEvolution: Evolution = { added: [], partial: [], unwritten: [], misread: [] };

/** The filters whose only option is a level of compression, which decoding does not need. */
const compressors: readonly number[] = [
  filterTypes.gzip,
  filterTypes.zstd,
  filterTypes.lz4,
  filterTypes.bzip2,
];

/** The files that describe an array, each read once. */
class SchemaFiles {
  readonly #connection: Connection;
  readonly #schemas = new Map<string, Promise<readonly StoredAttribute[]>>();
  readonly #enumerations = new Map<string, Promise<StoredEnumeration>>();

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  attributes(schema: string): Promise<readonly StoredAttribute[]> {
    const path = schema === legacySchemaFile ? schema : `__schema/${schema}`;
    return getOrInsert(
      this.#schemas,
      schema,
      async () => parseSchemaFile(await this.#decode(path)).attributes,
    );
  }

  enumeration(file: string): Promise<StoredEnumeration> {
    const path = `__schema/__enumerations/${file}`;
    return getOrInsert(this.#enumerations, file, () => this.#decode(path).then(parseEnumeration));
  }

  /** The schema of a commit. It is undefined for one that is no fragment, such as a deletion. */
  async fragment(name: string): Promise<FragmentSchema | undefined> {
    if (!namesItsSchema(name)) return { name, schema: legacySchemaFile };
    const { files, location } = this.#connection;
    const path = `${location.uri}/${folderOf(name)}/${metadataFileName}`;
    const content = await files.read(path).catch(async (error: unknown) => {
      if (codeOf(error) !== "ENOENT" && (await files.exists(path))) throw error;
      return undefined;
    });
    return content && { name, schema: schemaNameIn(content) };
  }

  async #decode(path: string): Promise<Uint8Array> {
    const { files, location } = this.#connection;
    return decodeGenericTile(await files.read(`${location.uri}/${path}`), location.parameters[keyParameter]);
  }
}

function describeCells({ type, valuesPerCell, nullable }: StoredAttribute): string {
  const count = valuesPerCell === variableLength ? "any number" : valuesPerCell;
  return `${nullable ? "nullable " : ""}${typeOfCode(type)}${count === 1 ? "" : ` (${count} to a cell)`}`;
}

const describePipeline = (filters: readonly StoredFilter[]): string =>
  filters
    .filter(({ type }) => type !== filterTypes.none)
    .map(({ type, options }) => (compressors.includes(type) ? type : `${type} ${options.toString("hex")}`))
    .join();

/** Whether every code of the earlier enumeration has the same label in the later one, as after an extension. */
function keepsLabels(earlier: StoredEnumeration, later: StoredEnumeration): boolean {
  const startsWith = (whole: Buffer, start: Buffer): boolean => whole.subarray(0, start.length).equals(start);
  const lastLabelEnd =
    later.offsets.length > earlier.offsets.length
      ? Number(later.offsets.readBigUInt64LE(earlier.offsets.length))
      : later.data.length;
  return (
    earlier.type === later.type &&
    earlier.valuesPerCell === later.valuesPerCell &&
    startsWith(later.data, earlier.data) &&
    startsWith(later.offsets, earlier.offsets) &&
    (earlier.valuesPerCell !== variableLength || lastLabelEnd === earlier.data.length)
  );
}

/** How a schema stands to an attribute that is in force: it has it, lacks it, or has it in another form. */
type Match = "same" | "absent" | { readonly difference: string };

/**
 * Compares a schema with an attribute that is in force. The schema `isLater` if the past is read through a fragment
 * that was merged since.
 */
async function matchOf(
  files: SchemaFiles,
  schema: string,
  isLater: boolean,
  current: StoredAttribute,
): Promise<Match> {
  const stored = (await files.attributes(schema)).find(({ name }) => name === current.name);
  // libtiledb itself notices a change between cells of fixed and of variable size, and then gives the fill.
  if (!stored || (stored.valuesPerCell === variableLength) !== (current.valuesPerCell === variableLength))
    return "absent";
  if (describeCells(stored) !== describeCells(current))
    return { difference: `as ${describeCells(stored)}, not ${describeCells(current)}` };
  if (describePipeline(stored.pipeline.filters) !== describePipeline(current.pipeline.filters))
    return { difference: "under other filters" };
  if (stored.enumerationFile === current.enumerationFile) return "same";
  const relabelled = { difference: "with other labels" };
  if (stored.enumerationFile === undefined || current.enumerationFile === undefined) return relabelled;
  const storedLabels = await files.enumeration(stored.enumerationFile);
  const currentLabels = await files.enumeration(current.enumerationFile);
  const isExtended = isLater
    ? keepsLabels(currentLabels, storedLabels)
    : keepsLabels(storedLabels, currentLabels);
  return isExtended ? "same" : relabelled;
}

/** Why an attribute would be misread, given how each fragment's schema matches it. */
function findFault(
  { schema, pinned }: Snapshot,
  fragments: readonly FragmentSchema[],
  matches: ReadonlyMap<string, Match>,
): string | undefined {
  for (const fragment of fragments) {
    const match = matches.get(fragment.schema);
    if (typeof match === "object")
      return `it was dropped and added again, and the cells written at ${timestampsOf(fragment.name)[1]} are stored ${match.difference}`;
  }
  const { version } = pinned;
  const isMerger = (name: string): boolean => spansTime(name) || version.consolidations.includes(name);
  const mergedWithout = fragments.find(
    ({ name, schema: own }) =>
      matches.get(own) === "absent" &&
      !version.names.includes(own) &&
      own !== legacySchemaFile &&
      isMerger(name) &&
      isUsed(name, version),
  );
  if (mergedWithout) return "it was dropped later, and the array was then consolidated without it";
  if (schema.sparse) return undefined;
  // libtiledb orders the fragments that it reads by their first timestamps.
  const merged = new Set(version.merged);
  const timesWhere = (match: Match): number[] =>
    fragments
      .filter((fragment) => !merged.has(fragment.name) && matches.get(fragment.schema) === match)
      .map(({ name }) => timestampsOf(name)[0]);
  const oldest = timesWhere("same").reduce((least, time) => Math.min(least, time), Infinity);
  const hiding = timesWhere("absent").find((time) => time >= oldest);
  return hiding === undefined
    ? undefined
    : `the cells written at ${hiding} lack it, and those written at ${oldest} have it`;
}

async function studyEvolution(
  connection: Connection,
  snapshot: Snapshot,
  schemas: readonly string[],
  commits: readonly string[],
): Promise<Evolution> {
  const files = new SchemaFiles(connection);
  await mapConcurrently(schemas, (schema) => files.attributes(schema));
  // The schema in force is the last by name that is not after the window, or else the first.
  const [, end] = snapshot.pinned.version.window;
  const inForce = schemas.findLast((name) => timestampsOf(name)[1] <= end) ?? schemas[0] ?? legacySchemaFile;

  const changed = new Map<string, Map<string, Match>>();
  for (const attribute of await files.attributes(inForce)) {
    const matches = new Map<string, Match>();
    for (const schema of schemas)
      matches.set(schema, await matchOf(files, schema, timestampsOf(schema)[1] > end, attribute));
    if ([...matches.values()].some((match) => match !== "same")) changed.set(attribute.name, matches);
  }
  if (changed.size === 0) return noEvolution;

  const fragments = (await mapConcurrently(commits, (name) => files.fragment(name))).filter(
    (fragment) => fragment !== undefined,
  );
  const added = [...changed.keys()];
  const partial = [...changed]
    .filter(([, matches]) => fragments.some(({ schema }) => matches.get(schema) !== "same"))
    .map(([name]) => name);
  const unwritten = partial.filter((name) =>
    fragments.every(({ schema }) => changed.get(name)?.get(schema) !== "same"),
  );
  const misread = [...changed].flatMap(([name, matches]) => {
    const reason = findFault(snapshot, fragments, matches);
    return reason === undefined ? [] : { name, reason };
  });
  const [first] = misread;
  if (!first || !snapshot.schema.sparse || fragments.length === commits.length)
    return { added, partial, unwritten, misread };
  // A deletion is a condition that libtiledb applies at every read, so one misread attribute can spoil all rows.
  const reason = `rows have been deleted by a condition, which may test attribute ${show(first.name)}; ${first.reason}`;
  const fields = [...snapshot.schema.dimensions, ...snapshot.schema.attributes];
  return {
    added,
    partial,
    unwritten,
    misread: [...misread, ...fields.map(({ name }) => ({ name, reason }))],
  };
}

const known = new WeakMap<Snapshot, Evolution>();

export async function evolutionOf(operation: string, snapshot: Snapshot): Promise<Evolution> {
  const { version } = snapshot.pinned;
  const schemaNames = new Set(snapshot.schemaNames);
  const commits = version.names.filter((name) => !schemaNames.has(name));
  const schemas = [...(!commits.every(namesItsSchema) ? [legacySchemaFile] : []), ...[...schemaNames].sort()];
  if (schemas.length < 2 || commits.length === 0) return noEvolution;
  const evolution =
    known.get(snapshot) ??
    (await withVersion(operation, snapshot.pinned, (connection) =>
      studyEvolution(connection, snapshot, schemas, commits),
    ));
  known.set(snapshot, evolution);
  return evolution;
}

/**
 * Whether a read must use libtiledb's reader that merges fragments. Its reader for arrays with duplicates runs past its
 * buffers as it fills in a nullable attribute that a fragment lacks.
 */
export const mustMerge = ({ sparse, attributes }: RawSchema, { partial }: Evolution): boolean =>
  sparse && attributes.some(({ name, nullable }) => nullable && partial.includes(name));

/** The same version, with the parameters under which libtiledb reads it safely. */
export function forReading(snapshot: Snapshot, evolution: Evolution): Snapshot {
  if (!mustMerge(snapshot.schema, evolution)) return snapshot;
  const { location } = snapshot.pinned;
  const parameters = { ...location.parameters, "sm.query.sparse_unordered_with_dups.reader": "legacy" };
  return { ...snapshot, pinned: { ...snapshot.pinned, location: { ...location, parameters } } };
}

/** Throws if libtiledb would misread any of the named fields. */
export function checkFieldsReadable(
  operation: string,
  uri: string,
  { misread }: Evolution,
  names: readonly string[],
): void {
  const fault = misread.find(({ name }) => names.includes(name));
  if (!fault) return;
  throw new TilewiseError(
    "UNSUPPORTED",
    operation,
    `libtiledb would misread ${show(fault.name)} of ${uri}: ${fault.reason}`,
    {
      received: fault.name,
      remedy:
        "Give a timestamp [start, end] that leaves that write out, or drop the attribute and add it under a new name.",
    },
  );
}

/** Does what `checkFieldsReadable` does, for a version whose evolution is not known yet. */
export async function checkReadable(
  operation: string,
  snapshot: Snapshot,
  names: readonly string[],
): Promise<void> {
  checkFieldsReadable(operation, snapshot.pinned.location.uri, await evolutionOf(operation, snapshot), names);
}

/** Throws unless libtiledb can merge the fragments of a version. It would store for good whatever it misreads. */
export async function checkMergeable(operation: string, snapshot: Snapshot): Promise<void> {
  const { uri } = snapshot.pinned.location;
  const { attributes } = snapshot.schema;
  const evolution = await evolutionOf(operation, snapshot);
  checkFieldsReadable(
    operation,
    uri,
    evolution,
    attributes.map(({ name }) => name),
  );
  // To size its buffers libtiledb divides by the number of an attribute's cells, and zero ends the process.
  const empty = attributes.find(
    ({ name, valuesPerCell }) => valuesPerCell === variableLength && evolution.unwritten.includes(name),
  );
  if (!empty) return;
  throw new TilewiseError(
    "UNSUPPORTED",
    operation,
    `libtiledb cannot merge the fragments of ${uri} while none has the added attribute ${show(empty.name)}`,
    { received: empty.name, remedy: "Write some cells first." },
  );
}
