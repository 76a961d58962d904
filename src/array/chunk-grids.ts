// An array's chunks are the grid of the blocks that users' functions get. The planner chooses tasks without them.
import type { Shape } from "../core/boxes.js";
import { TilewiseError } from "../core/errors.js";
import { type Grid, mostParts, partCount, partCounts, wholeAxis } from "../core/grid.js";
import { fitsHeap } from "../core/heap.js";
import { at, maxBy, sum } from "../core/lists.js";

/** The heap that listing one chunk takes, with the growth of its list. */
const bytesPerListedChunk = 24;

/** Refuses chunks that are too many to list, on all axes together. */
export function checkListable(operation: string, chunks: Grid): Grid {
  const count = sum(partCounts(chunks));
  if (count <= mostParts && fitsHeap(count * bytesPerListedChunk)) return chunks;
  const problem = `the axes have ${count} chunks between them, too many to list`;
  throw new TilewiseError("TOO_LARGE", operation, problem, { remedy: "Use rechunk to make them larger." });
}

/** For each axis, the length of each chunk. */
export function lengthsOfChunks(operation: string, chunks: Grid): number[][] {
  return checkListable(operation, chunks).map(({ series }) => {
    const lengths: number[] = [];
    for (const { size, count } of series) for (let listed = 0; listed < count; listed++) lengths.push(size);
    return lengths;
  });
}

/** The chunks of a broadcast result: on each axis, those of the operand that has the most. */
export function finestChunks(shape: Shape, operands: readonly { shape: Shape; chunkGrid: Grid }[]): Grid {
  return shape.map((length, axis) => {
    const offered = operands.flatMap((operand) => {
      const ownAxis = axis - shape.length + operand.shape.length;
      return operand.shape[ownAxis] === length ? [at(operand.chunkGrid, ownAxis)] : [];
    });
    return maxBy(offered, partCount) ?? wholeAxis(length);
  });
}
