// Finds where an attribute's fragments lie, which its snapshot does not say.
import type { RawFragment, RawRange, RawSchema } from "../../core/addon-types.js";
import { type Box, boxBetween, cellsIn, contains, intersect, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { at, range } from "../../core/lists.js";
import type { PinnedAttribute } from "../attributes.js";
import { modes } from "../codes.js";
import { boundsOf, coordinateTypes, decodeRanges } from "../geometry.js";
import { tiledb } from "../library.js";
import { withVersion } from "../pinned.js";
import { optionCodes } from "../schema/filters.js";
import { lastPart } from "../uris.js";

/** A fragment of a dense array, or a tile of a sparse one's fragment, in the attribute's positions. */
export interface StoredBox {
  readonly box: Box;
  readonly cells: number;
}

export interface FragmentIndex {
  readonly fragmentCount: number;
  /** For a dense array the boxes are newest first, without those that a newer one hides. */
  readonly boxes: readonly StoredBox[];
}

/** A fragment is compared with at most this many newer ones, since the time is quadratic. */
const mostCompared = 1024;
/** The size of the length that comes before each bound in a list of tiles' bounds. */
const lengthBytes = 4;

function positionsOf(
  { origin, shape }: PinnedAttribute,
  schema: RawSchema,
  bounds: readonly RawRange[],
): Box {
  const ranges = decodeRanges(schema, bounds);
  const start = ranges.map(([low], axis) => Number(low - at(origin, axis)));
  const stop = ranges.map(([, high], axis) => Number(high + 1n - at(origin, axis)));
  return intersect(boxBetween(start, stop), wholeBox(shape));
}

/** The fragments that libtiledb reads. It skips a dense one that lies inside a newer one. */
function withoutHidden(newestFirst: readonly StoredBox[]): StoredBox[] {
  const visible: StoredBox[] = [];
  for (const stored of newestFirst) {
    if (!visible.slice(0, mostCompared).some((newer) => contains(newer.box, stored.box)))
      visible.push(stored);
  }
  return visible;
}

/** The bounds of each tile of a sparse fragment, from those that `listTiles` gives for each dimension. */
function boundsOfTiles(bounds: readonly Uint8Array[], sizes: readonly number[]): RawRange[][] {
  const boundAt = (axis: number, index: number): Uint8Array => {
    const stop = (index + 1) * (lengthBytes + at(sizes, axis));
    return at(bounds, axis).subarray(stop - at(sizes, axis), stop);
  };
  const tileCount = at(bounds, 0).length / (lengthBytes + at(sizes, 0)) / 2;
  return range(tileCount).map((tile) =>
    sizes.map((_, axis): RawRange => [boundAt(axis, 2 * tile), boundAt(axis, 2 * tile + 1)]),
  );
}

export function indexFragments(stored: PinnedAttribute): Promise<FragmentIndex> {
  const { location, version } = stored.pinned;
  const names = new Set(version.names);
  const isInVersion = ({ uri }: RawFragment): boolean => names.has(lastPart(uri));
  const hasCells = ({ box }: StoredBox): boolean => cellsIn(box) > 0;

  return withVersion("read", stored.pinned, async (connection) => {
    const { later } = tiledb();
    const [, end] = version.window;
    // A window that starts after it ends has no fragments to load.
    const schema = await later.describeSchema(await connection.open(modes.read, [end + 1, end]), optionCodes);
    const sizes = (coordinateTypes(schema) ?? []).map(itemSize);

    if (!schema.sparse) {
      const fragments = (await later.listFragments(connection.context, location.uri, sizes.length)).filter(
        isInVersion,
      );
      const boxes = fragments.map((fragment) => ({
        box: positionsOf(stored, schema, boundsOf(fragment, sizes)),
        cells: fragment.cells,
      }));
      return { fragmentCount: fragments.length, boxes: withoutHidden(boxes.filter(hasCells).reverse()) };
    }

    const listed = await later.listTiles(connection.context, location.uri, sizes);
    const fragments = listed.filter(({ fragment }) => isInVersion(fragment));
    const boxes = fragments.flatMap(({ fragment, bounds }) =>
      boundsOfTiles(bounds, sizes).map((ranges, tile) => ({
        box: positionsOf(stored, schema, ranges),
        cells: Math.min(schema.capacity, fragment.cells - tile * schema.capacity),
      })),
    );
    return { fragmentCount: fragments.length, boxes: boxes.filter(hasCells) };
  });
}
