// Merging the fragments of a dense array, round two faults of libtiledb 2.30.
import { symlink } from "node:fs/promises";

import type { ArrayHandle, RawFragment, RawSchema } from "../../core/addon-types.js";
import { itemSize } from "../../core/dtypes.js";
import { at, product, sum } from "../../core/lists.js";
import { boundsOf, coordinateTypes, decodeRanges, lengthsOf } from "../geometry.js";
import { tiledb } from "../library.js";
import type { Connection } from "../location.js";
import { isLocalPath, lastPart } from "../uris.js";
import { listHoldings } from "../version.js";
import { commit } from "./journal.js";
import { Staging } from "./staging.js";

/** The merged fragment stores a fill value in every gap between the others. */
function isWorthMerging(
  schema: RawSchema,
  fragments: readonly RawFragment[],
  sizes: readonly number[],
): boolean {
  const hull = fragments
    .map((fragment) => decodeRanges(schema, boundsOf(fragment, sizes)))
    .reduce((first, second) =>
      first.map(([low, high], axis) => [
        low < at(second, axis)[0] ? low : at(second, axis)[0],
        high > at(second, axis)[1] ? high : at(second, axis)[1],
      ]),
    );
  return product(lengthsOf(hull)) <= 2 * sum(fragments.map(({ cells }) => cells));
}

/**
 * Where a current domain ends inside a tile, libtiledb fails, or writes a fragment that cannot be read. So the
 * work is done on a twin of the array that has none, and what it adds there is then committed here.
 */
async function onTwin(
  connection: Connection,
  array: ArrayHandle,
  names: readonly string[],
  work: (uri: string) => Promise<void>,
): Promise<void> {
  const { files, context, location } = connection;
  const [{ uri }, { later }] = [location, tiledb()];
  const staging = await Staging.begin(files, uri, false);
  try {
    const twin = staging.array;
    await later.createGrownCopy(array, twin, undefined);
    const [{ schemas }, { schemas: own }] = await Promise.all([
      listHoldings(files, uri),
      listHoldings(files, twin),
    ]);
    await files.move(`${twin}/__schema/${at(own, 0)}`, `${twin}/__schema/${schemas.at(-1) ?? ""}`, "file");
    const borrowed = [
      ...schemas.slice(0, -1).map((name) => `__schema/${name}`),
      ...(await files.list(`${uri}/__schema/__enumerations`)).map(
        (name) => `__schema/__enumerations/${name}`,
      ),
    ];
    for (const path of borrowed) await files.write(`${twin}/${path}`, await files.read(`${uri}/${path}`));
    for (const name of names) {
      const [from, to] = [`${uri}/__fragments/${name}`, `${twin}/__fragments/${name}`];
      await (isLocalPath(uri) ? symlink(from, to) : later.copyFolder(context, from, to));
      await files.write(`${twin}/__commits/${name}.wrt`, new Uint8Array());
    }
    await work(twin);

    const added = (await listHoldings(files, twin)).commits.filter((name) => !names.includes(name));
    const arrival = (path: string): { from: string; to: string } => ({ from: `array/${path}`, to: path });
    const steps = added.flatMap((name) => [`__commits/${name}.wrt`, `__commits/${name}.vac`]).map(arrival);
    if (added.length > 0)
      await commit(files, staging.folder, uri, {
        format: 1,
        fragments: added.map((name) => arrival(`__fragments/${name}`)),
        steps,
      });
  } finally {
    await staging.end();
  }
}

/**
 * Left to choose, libtiledb merges nothing unless the fragments adjoin in the order that it lists them, which those
 * of one write do not, and it takes cubic time to find out. So unless the user steers it, we name them all.
 */
export async function consolidateDense(
  connection: Connection,
  array: ArrayHandle,
  schema: RawSchema,
  isSteered: boolean,
): Promise<void> {
  const [{ context, location }, { later }] = [connection, tiledb()];
  const sizes = coordinateTypes(schema)?.map(itemSize) ?? [];
  const fragments = await later.listFragments(context, location.uri, sizes.length);
  if (fragments.length < 2 || !(isSteered || isWorthMerging(schema, fragments, sizes))) return;
  const names = fragments.map(({ uri }) => lastPart(uri));
  const work = (uri: string): Promise<void> =>
    isSteered ? later.consolidate(context, uri) : later.mergeFragments(context, uri, names);
  await (schema.currentDomain ? onTwin(connection, array, names, work) : work(location.uri));
}
