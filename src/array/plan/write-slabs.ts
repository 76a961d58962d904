// A write slab is the box that a task holds in memory and hands to a sink in one go: whole tiles of the sink, as many
// as suit its format. A region is one slab, unless the stage has too many tasks, or a reduction beside its write.
import { type Shape, wholeBox } from "../../core/boxes.js";
import { type Grid, regularSize, within } from "../../core/grid.js";
import { at, sum } from "../../core/lists.js";
import type { Sink } from "../../core/storage.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { leastShare, type OutputCost, type StageWork } from "./regions.js";
import { mergeParts, grow, growInOrder, partShape, partsIn } from "./regular-grids.js";

/** A slab is about this part of the whole write, within the bounds that the sink sets. */
const wantedSlabs = 32;
/**
 * A slab may take this part of a worker's memory, since the sink needs about as much again, and the inputs some too.
 */
const slabShareOfMemory = 1 / 3;
/**
 * The most bytes that a sink usually needs for each byte of a slab. Where it needs more, as it does for tiles of a few
 * cells, a slab counts as that much larger.
 */
const usualSinkBytes = 1.5;

export interface WriteDivision {
  readonly regions: Grid;
  /** The regular grid that divides a region into slabs. It is absent if each region is one slab. */
  readonly slabs?: Grid;
}

/**
 * The regions and slabs of a stage that writes to a sink.
 * @param onlyWrites Whether every output is a write, so that a task holds nothing from one slab to the next.
 */
export function chooseWriteSlabs(
  { shape, pieces }: StageWork,
  outputs: readonly OutputCost[],
  {
    sink,
    onlyWrites,
  }: { sink: Pick<Sink, "tiles" | "tileOrder" | "slabBytes" | "memoryFor">; onlyWrites: boolean },
  { usableBytes, workers }: Pick<LoweringContext, "usableBytes" | "workers">,
): WriteDivision {
  const bytesFor = (part: Shape): number =>
    Math.max(sum(outputs.map((output) => output.bytesFor(part))), sink.memoryFor(part) / usualSinkBytes);
  const bytesOfPart = (grid: Grid): number => bytesFor(partShape(grid, shape));
  const { least, most } = sink.slabBytes;
  const preferred = Math.min(Math.max(bytesFor(shape) / wantedSlabs, least), most);
  const affordable = (usableBytes / workers) * slabShareOfMemory;
  // Regions decide how reductions round, so beside a reduction they cannot follow the memory limit.
  const hasReduction = outputs.some(({ reducedAxes }) => reducedAxes);
  const slabBytes = hasReduction ? least : Math.min(preferred, affordable);

  const piece = partShape(pieces, shape);
  const wholePieces = sink.tiles.map((tiles, axis) =>
    mergeParts(tiles, Math.ceil(at(piece, axis) / regularSize(tiles))),
  );
  const finest = bytesOfPart(wholePieces) <= slabBytes ? wholePieces : sink.tiles;
  const axes = sink.tileOrder.toReversed();
  const slabs = grow(finest, shape, axes, (grid) => bytesOfPart(grid) <= slabBytes);

  if (hasReduction) {
    const regions = within(slabs, wholeBox(shape));
    const region = partShape(slabs, shape);
    if (bytesFor(region) <= affordable) return { regions };
    const fits = (grid: Grid): boolean => bytesFor(partShape(grid, region)) <= affordable;
    return { regions, slabs: growInOrder(pieces, shape, fits) };
  }

  const slabsPerRegion = onlyWrites ? Math.ceil(leastShare(partsIn(slabs, shape))) : 1;
  const regionBytes = bytesOfPart(slabs) * slabsPerRegion;
  const regions = grow(slabs, shape, axes, (grid) => bytesOfPart(grid) <= regionBytes);
  return { regions: within(regions, wholeBox(shape)), slabs };
}
