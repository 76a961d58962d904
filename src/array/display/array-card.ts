// What a lazy array says of itself, without computing anything.
import { at, product } from "../../core/lists.js";
import { formatShape, formatSize } from "../../core/sizes.js";
import { drawChunkGrid, type GridAxis } from "../../display/chunk-grid.js";
import { card } from "../../display/markup.js";
import { htmlBundle, type MediaBundle } from "../../display/notebook.js";
import { type AxisChunks, countChunks, longestChunk } from "../chunking.js";
import { chunkingOf, hasKnownShape, type LazyArray } from "../lazy-array.js";

const mostRules = 24;

function gridAxis(chunks: AxisChunks, length: number): GridAxis {
  const [cuts, every] = [[] as number[], Math.ceil(countChunks(chunks) / mostRules)];
  let [passed, position] = [0, 0];
  for (const [size, count] of chunks) {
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
    chunkingOf(array),
  ];
  if (!hasKnownShape(array)) return facts;
  return [
    ...facts,
    ["chunks", `${product(chunking.map(countChunks))} x ${formatShape(chunking.map(longestChunk))}`],
    ["size", formatSize(array.nbytes)],
  ];
}

export const arrayText = (array: LazyArray): string =>
  `LazyArray { ${factsOf(array)
    .map((fact) => fact.join(": "))
    .join(", ")} }`;

export function arrayCard(array: LazyArray): MediaBundle {
  const axes = hasKnownShape(array)
    ? chunkingOf(array).map((chunks, axis) => gridAxis(chunks, at(array.shape, axis)))
    : [];
  return htmlBundle(arrayText(array), card("LazyArray", factsOf(array), drawChunkGrid(axes)));
}
