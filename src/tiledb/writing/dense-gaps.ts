// A merged dense fragment covers the box round its inputs, and stores the fill in every gap between them.
import type { Ranges, RawFragment, RawSchema } from "../../core/addon-types.js";
import { itemSize } from "../../core/dtypes.js";
import { at, product, sum } from "../../core/lists.js";
import { retryIfVacuumed } from "../file-errors.js";
import { boundsOf, coordinateTypes, decodeRanges, lengthsOf } from "../geometry.js";
import { tiledb } from "../library.js";
import type { Connection } from "../location.js";
import { decodeFilters } from "../schema/filters.js";
import { lastPart } from "../uris.js";

/** Those of some fragments of a dense array that are in force, each with the box of its cells. */
export async function describeFragments(
  { context, uri }: Connection,
  schema: RawSchema,
  names: readonly string[],
): Promise<(RawFragment & { readonly name: string; readonly box: Ranges })[]> {
  const sizes = coordinateTypes(schema)?.map(itemSize) ?? [];
  const wanted = new Set(names);
  return (await retryIfVacuumed(() => tiledb().later.listFragments(context, uri, sizes.length)))
    .map((fragment) => ({
      ...fragment,
      name: lastPart(fragment.uri),
      box: decodeRanges(schema, boundsOf(fragment, sizes)),
    }))
    .filter(({ name }) => wanted.has(name));
}

export const boxesMeet = (first: Ranges, second: Ranges): boolean =>
  first.every(([low, high], axis) => low <= at(second, axis)[1] && high >= at(second, axis)[0]);

const boxRound = (first: Ranges, second: Ranges): Ranges =>
  first.map(([low, high], axis) => {
    const [otherLow, otherHigh] = at(second, axis);
    return [low < otherLow ? low : otherLow, high > otherHigh ? high : otherHigh];
  });

/** The cells of a box that are not in another, as boxes: [0, 9] without [3, 4] is [0, 2] and [5, 9]. */
function subtract(box: Ranges, taken: Ranges): Ranges[] {
  if (!boxesMeet(box, taken)) return [box];
  const parts: Ranges[] = [];
  let rest = box;
  for (const [axis, [first, last]] of taken.entries()) {
    const [low, high] = at(rest, axis);
    if (low < first) parts.push(rest.with(axis, [low, first - 1n]));
    if (high > last) parts.push(rest.with(axis, [last + 1n, high]));
    rest = rest.with(axis, [low > first ? low : first, high < last ? high : last]);
  }
  return parts;
}

/**
 * Whether merging some fragments would leave every cell as it is, and, unless the user steers it, be worth the gaps.
 */
export async function shouldMergeDense(
  connection: Connection,
  schema: RawSchema,
  names: readonly string[],
  isSteered: boolean,
): Promise<boolean> {
  const fragments = await describeFragments(connection, schema, names);
  if (fragments.length < 2) return false;
  const boxes = fragments.map(({ box }) => box);
  const bounds = boxes.reduce(boxRound);
  if (!isSteered && product(lengthsOf(bounds)) > 2 * sum(fragments.map(({ cells }) => cells))) return false;

  const filters = schema.attributes.flatMap((attribute) => decodeFilters(attribute.filters));
  // A picture would lose more each time that it is coded.
  if (filters.some(({ name, lossless }) => name === "webp" && !lossless)) return false;
  const changesFill = filters.some(({ name }) => name === "scaleFloat");
  // With one timestamp the result would pass for a plain write, and could hide a later write to a gap at that
  // timestamp.
  const hasOneTime = new Set(fragments.flatMap(({ timestamps }) => timestamps)).size === 1;
  if (!changesFill && !hasOneTime) return true;
  return boxes.reduce((gaps, box) => gaps.flatMap((gap) => subtract(gap, box)), [bounds]).length === 0;
}
