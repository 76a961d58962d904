// Chunks are a promise to users about the blocks they will see. Tasks are cut by the planner, not by these.
import type { Shape } from "../core/boxes.js";
import { TilewiseError } from "../core/errors.js";
import { fitsHeap } from "../core/heap.js";
import { at, getOrInsert, largest, maxBy, sum } from "../core/lists.js";
import type { Cuts } from "./expr/cuts.js";
import { noAxis, type Transform } from "./expr/transform.js";

/** `count` chunks of one length in a row, so that a million equal chunks cost nothing. */
type Run = readonly [length: number, count: number];
export type AxisChunks = readonly Run[];
export type Chunking = readonly AxisChunks[];

/** More chunks than this, on all axes together, are not listed one by one. */
const mostListed = 2 ** 24;
/** The heap that listing a chunk takes, with the list's growth. */
const listedBytes = 24;
/** A function's operands and its result mostly have the same chunks, and so share one list. */
const boundaries = new WeakMap<AxisChunks, readonly number[]>();

function compact(runs: readonly Run[]): AxisChunks {
  const joined: [number, number][] = [];
  for (const [length, count] of runs) {
    const last = joined.at(-1);
    if (last?.[0] === length) last[1] += count;
    else if (count > 0) joined.push([length, count]);
  }
  return joined.length > 0 ? joined : [[0, 1]];
}

/** Chunks of length `period`, after a first of length `first`. */
export function regularChunks(length: number, period: number, first = period): AxisChunks {
  if (length <= first) return [[length, 1]];
  const rest = (length - first) % period;
  return compact([
    [first, 1],
    [period, (length - first - rest) / period],
    [rest, rest > 0 ? 1 : 0],
  ]);
}

export const listedChunks = (lengths: readonly number[]): AxisChunks =>
  compact(lengths.map((length) => [length, 1]));
/** The chunks of axes laid end to end. */
export const joinedChunks = (parts: readonly AxisChunks[]): AxisChunks =>
  compact(parts.flat().filter(([length]) => length > 0));
export const wholeChunks = (shape: Shape): Chunking => shape.map((length) => [[length, 1]]);
export const countChunks = (chunks: AxisChunks): number => sum(chunks.map(([, count]) => count));
export const longestChunk = (chunks: AxisChunks): number => largest(chunks.map(([length]) => length));

/** Refuses chunks that are too many to list. */
function checkListable(operation: string, chunking: Chunking): void {
  const count = sum(chunking.map(countChunks));
  if (count <= mostListed && fitsHeap(count * listedBytes)) return;
  throw new TilewiseError(
    "TOO_LARGE",
    operation,
    `the axes have ${count} chunks between them, too many to list`,
    {
      remedy: "Use rechunk to make them larger.",
    },
  );
}

/** For each axis, the length of each chunk. */
export function lengthsOfChunks(operation: string, chunking: Chunking): number[][] {
  checkListable(operation, chunking);
  return chunking.map((chunks) => {
    const lengths: number[] = [];
    for (const [length, count] of chunks) for (let listed = 0; listed < count; listed++) lengths.push(length);
    return lengths;
  });
}

/** Where the chunks begin and end. An empty one repeats a position. */
export function boundariesOf(operation: string, chunking: Chunking): Cuts {
  checkListable(operation, chunking);
  return chunking.map((chunks) =>
    getOrInsert(boundaries, chunks, () => {
      const positions = [0];
      let position = 0;
      for (const [length, count] of chunks) {
        for (let listed = 0; listed < count; listed++) {
          position += length;
          positions.push(position);
        }
      }
      return positions;
    }),
  );
}

/** The chunks of `length` cells taken every `step` from `start` on, where `step` is positive. */
function sliceForward(chunks: AxisChunks, start: number, step: number, length: number): AxisChunks {
  const takenBefore = (position: number): number =>
    Math.min(length, Math.max(0, Math.ceil((position - start) / step)));
  const runs: Run[] = [];
  let position = 0;
  for (const [size, count] of chunks) {
    const [first, last] = [takenBefore(position), takenBefore(position + size * count)];
    const endOfChunk = (taken: number): number =>
      takenBefore(position + (Math.floor((start + taken * step - position) / size) + 1) * size);
    const period = Math.max(1, Math.round(size / step));
    // Where the step does not divide the chunks, their lengths vary, and past a point we settle for even ones.
    if (first < last && (size % step === 0 || size <= step || (last - first) / period > 2 ** 16)) {
      runs.push(...regularChunks(last - first, period, endOfChunk(first) - first));
    } else {
      for (let taken = first; taken < last; taken = endOfChunk(taken))
        runs.push([endOfChunk(taken) - taken, 1]);
    }
    position += size * count;
  }
  return compact(runs);
}

/** The chunks of a view: those of the source that it shows, cut down. */
export function chunksOfView(
  chunking: Chunking,
  sourceShape: Shape,
  { shape, origin, axes, steps }: Transform,
): Chunking {
  return shape.map((length, axis): AxisChunks => {
    const [source, step] = [at(axes, axis), at(steps, axis)];
    if (source === noAxis) return [[length, 1]];
    const [chunks, start, whole] = [at(chunking, source), at(origin, source), at(sourceShape, source)];
    if (step === 1 && length === whole) return chunks;
    return step > 0
      ? sliceForward(chunks, start, step, length)
      : sliceForward(chunks.toReversed(), whole - 1 - start, -step, length);
  });
}

/** On each axis of a broadcast result, the chunks of the operand that has the most. */
export function finestChunks(
  shape: Shape,
  operands: readonly { shape: Shape; chunking: Chunking }[],
): Chunking {
  return shape.map((length, axis) => {
    const offered = operands.flatMap((operand) => {
      const own = axis - shape.length + operand.shape.length;
      return operand.shape[own] === length ? [at(operand.chunking, own)] : [];
    });
    return maxBy(offered, countChunks) ?? [[length, 1]];
  });
}
