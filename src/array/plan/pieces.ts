// A piece is what a task reads and computes at a time: about 2 MiB of whole tiles that are neighbours in storage.
// For float64 cells in row-major tiles of 100 x 100, which are 80 KB each, a piece is up to 26 tiles side by side.
//
// Pieces depend on shapes, dtypes and tiles alone, and so then does the rounding of reductions.
import { cellsIn, type Shape } from "../../core/boxes.js";
import {
  firstSizeOf,
  type Grid,
  offsetInFirstPart,
  regularAxis,
  regularGrid,
  regularSize,
} from "../../core/grid.js";
import { at, largest, maxBy } from "../../core/lists.js";
import { KiB, MiB } from "../../core/sizes.js";
import { tilesPerStep } from "../expr/tile-ranges.js";
import { noAxis, type Transform } from "../expr/transform.js";
import {
  blockShapeOf,
  growthOrder,
  leadingBlocks,
  mainInputs,
  type PipelineInput,
  transformOf,
} from "./inputs.js";
import { readCost } from "./read-costs.js";
import { grow } from "./regular-grids.js";

/** The size of a piece. It stays in the processor's cache between the read and the program. */
export const pieceBytes = 2 * MiB;
/** A piece may grow this far, so as to hold whole tiles of sources that are tiled differently. */
const sharedPieceBytes = 16 * MiB;
/** A piece that is this many tiles long cuts across few enough of them, even if it is not aligned with them. */
const tilesPerUnalignedPiece = 4;
/** Pieces stay inside the blocks of an input if those are at least this large. Smaller blocks are copied together. */
const leastFollowedBlockBytes = 256 * KiB;

/** A piece is read as a box, so it spans the tiles that a step passes over only if those cost less than another read. */
const mostSkippedBytes = 32 * KiB;

/** What the choice of pieces depends on. */
export interface StageShape {
  readonly shape: Shape;
  readonly inputs: readonly PipelineInput[];
  /** The size of a cell of the widest output. */
  readonly cellBytes: number;
}

/** The regular grid on which a view of a source passes from tile to tile. */
export function tilesOfView(tiles: Grid, { origin, axes, steps }: Transform): Grid {
  return axes.map((baseAxis, axis) => {
    if (baseAxis === noAxis) return regularAxis(1);
    const tileAxis = at(tiles, baseAxis);
    const size = regularSize(tileAxis);
    const step = at(steps, axis);
    const offsetInTile = (at(origin, baseAxis) + offsetInFirstPart(tileAxis)) % size;
    const restOfTile = step > 0 ? size - offsetInTile : offsetInTile + 1;
    return regularAxis(
      Math.max(1, Math.round(size / Math.abs(step))),
      Math.ceil(restOfTile / Math.abs(step)),
    );
  });
}

/** The most bytes that any one input or output takes, for a usual part of a regular grid. */
export function pieceCost({ shape, inputs, cellBytes }: StageShape, grid: Grid): number {
  // The first part of an axis may be cut short, so the second stands for the rest if the axis is long enough.
  const sides = grid.map((axis, place) => {
    const length = at(shape, place);
    const firstSize = firstSizeOf(axis);
    if (firstSize !== undefined && length > 2 * firstSize)
      return { start: firstSize, length: Math.min(regularSize(axis), length - firstSize) };
    return { start: 0, length: Math.min(firstSize ?? regularSize(axis), length) };
  });
  const part = { start: sides.map(({ start }) => start), shape: sides.map(({ length }) => length) };
  return largest(
    inputs.map((input) => readCost(input, part)),
    cellsIn(part) * cellBytes,
  );
}

/** The finest grid of a stage whose parts hold whole tiles. Without sources, its parts are single cells. */
export function wholeTiles(stage: StageShape): Grid {
  const { shape, inputs } = stage;
  const tilings = mainInputs(inputs, shape).flatMap((input) =>
    input.source ? [tilesOfView(input.source.tiles, transformOf(input))] : [],
  );
  let grid = regularGrid(shape.map(() => 1));
  for (const [place, tiles] of tilings.entries()) {
    const joint = grid.map((earlier, axis) => maxBy([earlier, at(tiles, axis)], regularSize) ?? earlier);
    // Pieces that suit neither tiling would have both sources read into blocks first, where one is enough.
    const suitsEarlier = grid.every((earlier, axis) => {
      const size = regularSize(at(joint, axis));
      const longEnough = Math.min(tilesPerUnalignedPiece * regularSize(earlier), at(shape, axis));
      return size % regularSize(earlier) === 0 || size >= longEnough;
    });
    const isAffordable = (): boolean =>
      pieceCost(stage, joint) <= Math.max(sharedPieceBytes, pieceCost(stage, grid));
    if (place === 0 || (suitsEarlier && isAffordable())) grid = joint;
  }
  return grid;
}

/** For each axis, the most tiles of any source that lie unwanted between one cell of the stage and the next. */
function skippedTiles({ shape, inputs }: StageShape): number[] {
  const steps = inputs.flatMap((input) =>
    input.source ? [tilesPerStep(input.source, transformOf(input))] : [],
  );
  return shape.map((_, axis) =>
    largest(
      steps.map((ofInput) => Math.floor(at(ofInput, axis)) - 1),
      0,
    ),
  );
}

/** The regular grid of a stage's pieces. No region is larger than `regionShape`. */
export function choosePieces(stage: StageShape, regionShape: Shape): Grid {
  const tiles = wholeTiles(stage);

  // A piece that lies inside one block of an input needs no copy of that input.
  const leader = leadingBlocks(stage.inputs, stage.shape);
  const block = leader && blockShapeOf(leader, regionShape);
  const followsBlocks =
    block !== undefined && pieceCost(stage, regularGrid(block)) >= leastFollowedBlockBytes;
  const room = { ...stage, shape: followsBlocks ? block : regionShape };

  const limit = Math.max(pieceBytes, pieceCost(room, tiles));
  const fits = (grid: Grid): boolean => pieceCost(room, grid) <= limit;
  const axes = growthOrder(stage.inputs, stage.shape);
  const skipped = skippedTiles(stage);
  const dense = grow(
    tiles,
    room.shape,
    axes.filter((axis) => at(skipped, axis) === 0),
    fits,
  );
  const skipsLittle = (axis: number): boolean =>
    at(skipped, axis) > 0 && at(skipped, axis) * pieceCost(room, dense) <= mostSkippedBytes;
  return grow(dense, room.shape, axes.filter(skipsLittle), fits);
}
