// What a lazy array says of itself, without computing anything.
import { type AxisGrid, longestPart, partCount } from "../../core/grid.js";
import { at, product } from "../../core/lists.js";
import { formatShape, formatSize } from "../../core/sizes.js";
import { drawChunkGrid, type GridAxis } from "../../display/chunk-grid.js";
import { card } from "../../display/markup.js";
import { htmlBundle, type MediaBundle } from "../../display/notebook.js";
import { chunkGridOf, hasKnownShape, type LazyArray } from "../lazy-array.js";

/** The most boundaries between chunks that are drawn on one axis. */
const mostBoundaries = 24;

/** An axis of the picture of the chunks, with evenly chosen boundaries as fractions of its length. */
function gridAxis(chunks: AxisGrid, length: number): GridAxis {
  const every = Math.ceil(partCount(chunks) / mostBoundaries);
  const boundaries: number[] = [];
  let passed = 0;
  let position = 0;
  for (const { size, count } of chunks.series) {
    for (let within = every - (passed % every); within <= count; within += every)
      boundaries.push((position + within * size) / length);
    passed += count;
    position += size * count;
  }
  return { length, boundaries: boundaries };
}

type Fact = [name: string, value: string];

function factsOf(array: LazyArray): Fact[] {
  const facts: Fact[] = [
    ["shape", formatShape(array.shape)],
    ["dtype", array.dtype],
  ];
  if (!hasKnownShape(array)) return facts;
  const chunks = chunkGridOf(array);
  return [
    ...facts,
    ["chunks", `${product(chunks.map(partCount))} x ${formatShape(chunks.map(longestPart))}`],
    ["size", formatSize(array.nbytes)],
  ];
}

export const arrayText = (array: LazyArray): string =>
  `LazyArray { ${factsOf(array)
    .map((fact) => fact.join(": "))
    .join(", ")} }`;

export function arrayCard(array: LazyArray): MediaBundle {
  const axes = hasKnownShape(array)
    ? chunkGridOf(array).map((chunks, axis) => gridAxis(chunks, at(array.shape, axis)))
    : [];
  return htmlBundle(arrayText(array), card("LazyArray", factsOf(array), drawChunkGrid(axes)));
}
