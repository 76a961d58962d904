// What an array holds, read from its folders as TileDB's format describes them. libtiledb's own list loads every
// fragment's metadata, and leaves out deletions and whatever is stamped in the future.
import { allEnded, mapConcurrently } from "../core/concurrency.js";
import { retryIfVacuumed } from "./file-errors.js";
import type { ArrayFolder } from "./files.js";
import { legacySchemaFile } from "./names.js";
import { lastPart } from "./uris.js";

/** Commits or files of metadata, some of which may merge others. */
export interface Log {
  readonly names: readonly string[];
  /** For each name that merges others, the path of the file that lists those. A vacuum removes it last. */
  readonly vacuumFiles: ReadonlyMap<string, string>;
}

/** A fragment or a deletion that readers see. */
export interface Commit {
  /** The path of the file that would commit it alone. There is none before format 5. */
  readonly marker: string | undefined;
  /** Whether that file is there. If not, a commit list stands in for it. */
  readonly hasMarker: boolean;
  /** The content of a deletion's marker, if a commit list holds it. */
  readonly condition?: Uint8Array | undefined;
}

/** A `.con` file, which stands in for several markers. */
export interface CommitList {
  readonly name: string;
  readonly content: Uint8Array;
  readonly markers: readonly string[];
}

/** The log of an array's commits, and its schemas. All paths are from the array's folder. */
export interface ArrayListing extends Log {
  /** The names in `__schema`, in libtiledb's order, which is that of their text. */
  readonly schemas: readonly string[];
  /** The paths of the schemas, after that of a legacy schema if there is one. */
  readonly schemaFiles: readonly string[];
  readonly commits: ReadonlyMap<string, Commit>;
  readonly lists: readonly CommitList[];
  /** The paths of the `.ign` files, which cancel lines of commit lists. */
  readonly ignoreFiles: readonly string[];
}

export const withoutSuffix = (path: string): string => lastPart(path).replace(/\.\w+$/, "");
export const isDeletion = (marker: string | undefined): boolean => /\.(del|upd)$/.test(marker ?? "");

/** The size of the uint64 that gives the length of a deletion's condition. */
const lengthBytes = 8;

/**
 * The markers in a commit list, one to a line. A deletion's is followed by the length of its condition, and the
 * condition.
 */
function parseCommitList(content: Uint8Array): Map<string, Uint8Array | undefined> {
  const bytes = Buffer.from(content.buffer, content.byteOffset, content.length);
  const conditions = new Map<string, Uint8Array | undefined>();
  let start = 0;
  for (let end = bytes.indexOf("\n"); end >= 0; end = bytes.indexOf("\n", start)) {
    const marker = bytes.toString("utf8", start, end);
    start = end + 1;
    let condition: Uint8Array | undefined;
    if (isDeletion(marker) && start + lengthBytes <= bytes.length) {
      const first = start + lengthBytes;
      condition = bytes.subarray(first, first + Number(bytes.readBigUInt64LE(start)));
      start = first + condition.length;
    }
    conditions.set(marker, condition);
  }
  return conditions;
}

const linesOf = (content: Uint8Array): string[] =>
  Buffer.from(content).toString().split("\n").filter(Boolean);

const vacuumFilesAmong = (paths: readonly string[]): Map<string, string> =>
  new Map(paths.filter((path) => path.endsWith(".vac")).map((path) => [withoutSuffix(path), path]));

function schemasAmong(
  root: readonly string[],
  names: readonly string[],
): Pick<ArrayListing, "schemas" | "schemaFiles"> {
  const schemas = names.filter((name) => /^__\d/.test(name)).sort();
  const legacy = root.filter((name) => name === legacySchemaFile);
  return { schemas, schemaFiles: [...legacy, ...schemas.map((name) => `__schema/${name}`)] };
}

export async function listSchemaFiles({ files, uri }: ArrayFolder): Promise<readonly string[]> {
  return schemasAmong(...(await allEnded([files.list(uri), files.list(`${uri}/__schema`)]))).schemaFiles;
}

/** The name of a fragment from before format 5, which has no marker, and no format's number. */
const unmarkedFragment = /^__([\da-f]{32}(_\d+){1,2}|\d+_\d+_[\da-f]{32}|[\da-f]{12,}_\d+)$/;

/**
 * Lists an array's schemas and commits.
 * @param knownRoot The names in the array's own folder, if the caller has just listed them.
 */
export function listArray({ files, uri }: ArrayFolder, knownRoot?: readonly string[]): Promise<ArrayListing> {
  return retryIfVacuumed(async () => {
    const [root, commitFiles, schemaNames] = await allEnded([
      knownRoot ?? files.list(uri),
      files.list(`${uri}/__commits`),
      files.list(`${uri}/__schema`),
    ]);
    const paths = [...root, ...commitFiles.map((name) => `__commits/${name}`)];
    const endingIn = (suffix: string): string[] =>
      commitFiles.filter((name) => name.endsWith(suffix)).map((name) => `__commits/${name}`);
    const read = (path: string): Promise<Uint8Array> => files.read(`${uri}/${path}`);

    const commits = new Map<string, Commit>();
    const ignoreFiles = endingIn(".ign");
    const ignored = new Set((await mapConcurrently(ignoreFiles, read)).flatMap(linesOf));
    const lists = await mapConcurrently(endingIn(".con"), async (path): Promise<CommitList> => {
      const content = await read(path);
      const conditions = parseCommitList(content);
      for (const [marker, condition] of conditions) {
        if (!ignored.has(marker)) commits.set(withoutSuffix(marker), { marker, hasMarker: false, condition });
      }
      return { name: lastPart(path), content, markers: [...conditions.keys()] };
    });
    for (const path of paths) {
      if (/\.(wrt|ok|del|upd)$/.test(path))
        commits.set(withoutSuffix(path), { marker: path, hasMarker: true });
      else if (unmarkedFragment.test(path)) commits.set(path, { marker: undefined, hasMarker: false });
    }
    const names = [...commits.keys()].sort();
    const vacuumFiles = vacuumFilesAmong(paths);
    return { ...schemasAmong(root, schemaNames), names, vacuumFiles, commits, lists, ignoreFiles };
  });
}

export async function listMetadata({ files, uri }: ArrayFolder): Promise<Log> {
  const names = (await files.list(`${uri}/__meta`)).filter((name) => name.startsWith("__")).sort();
  return {
    names: names.filter((name) => !name.endsWith(".vac")),
    vacuumFiles: vacuumFilesAmong(names.map((name) => `__meta/${name}`)),
  };
}

/** The paths of the `.meta` files, each of which repeats the footers of many fragments. */
export async function listFooterFiles({ files, uri }: ArrayFolder): Promise<string[]> {
  const [root, names] = await allEnded([files.list(uri), files.list(`${uri}/__fragment_meta`)]);
  return [...root, ...names.map((name) => `__fragment_meta/${name}`)].filter((path) =>
    /^__.*\.meta$/.test(path),
  );
}

/** For each name that merges others, the names of those. */
export type Merges = ReadonlyMap<string, readonly string[]>;

export async function readMerges(
  { files, uri }: ArrayFolder,
  { vacuumFiles }: Log,
  isWanted: (name: string) => boolean = () => true,
): Promise<Merges> {
  const wanted = [...vacuumFiles].filter(([name]) => isWanted(name));
  return new Map(
    await mapConcurrently(wanted, async ([name, path]) => {
      const merged = linesOf(await files.read(`${uri}/${path}`)).map(lastPart);
      return [name, merged.filter((other) => other !== name)] as const;
    }),
  );
}

/** The names in a log that nothing has merged. */
export function unmergedNames({ names }: Log, merges: Merges): string[] {
  const merged = new Set([...merges.values()].flat());
  return names.filter((name) => !merged.has(name));
}
