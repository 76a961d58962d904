// What a lazy array says of itself, without computing anything.
import { type AxisGrid, longestPart, partCount } from "../../core/grid.js";
import { at, product } from "../../core/lists.js";
import { formatShape, formatSize } from "../../core/sizes.js";
import { drawChunkGrid, type GridAxis } from "../../display/chunk-grid.js";
import { card } from "../../display/markup.js";
import { htmlBundle, type MediaBundle } from "../../display/notebook.js";
import { chunkGridOf, hasKnownShape, type LazyArray } from "../lazy-array.js";

const mostRules = 24;

function gridAxis(chunks: AxisGrid, length: number): GridAxis {
  const [cuts, every] = [[] as number[], Math.ceil(partCount(chunks) / mostRules)];
  let [passed, position] = [0, 0];
  for (const { size, count } of chunks.series) {
    for (let within = every - (passed % every); within <= count; within += every)
      cuts.push((position + within * size) / length);
    [passed, position] = [passed + count, position + size * count];
  }
  return { length, cuts };
}

function factsOf(array: LazyArray): [name: string, value: string][] {
  const [facts, chunking] = [
    [
      ["shape", formatShape(array.shape)],
      ["dtype", array.dtype],
    ] as [string, string][],
    chunkGridOf(array),
  ];
  if (!hasKnownShape(array)) return facts;
  return [
    ...facts,
    ["chunks", `${product(chunking.map(partCount))} x ${formatShape(chunking.map(longestPart))}`],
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
