// What reading an input costs, in time and in memory. A source decodes whole tiles, so the cost depends on how the
// pieces lie on the tiles. The estimates visit only the first pieces along each axis, and multiply the axes.
import { boundingBox, type Box, type Shape, wholeBox } from "../../core/boxes.js";
import {
  axisOfBoundaries,
  axisWithin,
  boundariesOf,
  boundaryAt,
  boxAt,
  type Grid,
  longestParts,
  partCount,
  partsTouching,
  regularSize,
} from "../../core/grid.js";
import { at, largest, product, range, sum } from "../../core/lists.js";
import { cellsDecoded, type ReadPattern, type Source } from "../../core/storage.js";
import { inputBox } from "../run/descriptions.js";
import { inputBytes, type PipelineInput, transformOf } from "./inputs.js";
import { partShape } from "./regular-grids.js";

const piecesSampledPerAxis = 64;

/** The grid of the first pieces along each axis, which show how all of them lie. Pieces end where regions do. */
export function samplePieces(pieces: Grid, regions: Grid): Grid {
  return regions.map((regionAxis, axis) => {
    const pieceAxis = at(pieces, axis);
    const boundaries = [boundaryAt(regionAxis, 0)];
    for (let part = 0; part < partCount(regionAxis) && boundaries.length <= piecesSampledPerAxis; part++) {
      const start = boundaryAt(regionAxis, part);
      const stop = Math.min(
        boundaryAt(regionAxis, part + 1),
        start + piecesSampledPerAxis * regularSize(pieceAxis),
      );
      boundaries.push(...boundariesOf(axisWithin(pieceAxis, start, stop)).slice(1));
    }
    return axisOfBoundaries(boundaries.slice(0, piecesSampledPerAxis + 1));
  });
}

const tilesUnder = (input: PipelineInput, source: Source, box: Box): Shape =>
  partsTouching(source.tiles, inputBox(input, box)).shape;

/** The cost in bytes of bringing in what a box of the stage needs. For a source, that is the cost of whole tiles. */
export function readCost(input: PipelineInput, box: Box): number {
  const { source } = input;
  return source ? product(tilesUnder(input, source, box)) * source.tileCost : inputBytes(input, box.shape);
}

const firstIndexOf = (grid: Grid): number[] => grid.map(() => 0);

/** The parts of a grid that are first on every axis but one. */
function edgeOf(grid: Grid, axis: number): Box[] {
  return range(partCount(at(grid, axis))).map((part) => boxAt(grid, firstIndexOf(grid).with(axis, part)));
}

const cellsDecodedFor = (input: PipelineInput, source: Source, boxes: readonly Box[]): number =>
  sum(boxes.map((box) => cellsDecoded(source, inputBox(input, box))));

/** The bytes that are decoded to read each piece in turn. */
export function decodedBytes(input: PipelineInput, source: Source, pieces: Grid): number {
  const ofFirst = cellsDecodedFor(input, source, [boxAt(pieces, firstIndexOf(pieces))]);
  const cells = pieces.reduce(
    (total, _, axis) => (total * cellsDecodedFor(input, source, edgeOf(pieces, axis))) / ofFirst,
    ofFirst,
  );
  return cells * input.itemSize;
}

/** How many times, on average, reading each piece in turn decodes each tile. Pieces of half a tile give 2. */
export function readAmplification(input: PipelineInput, source: Source, pieces: Grid): number {
  const ratios = pieces.map((_, axis) => {
    const edge = edgeOf(pieces, axis);
    const atOnce = cellsDecodedFor(input, source, [edge.reduce(boundingBox)]);
    return Math.max(1, cellsDecodedFor(input, source, edge) / atOnce);
  });
  return product(ratios);
}

/** The reads that a stage makes of a source, if it reads one part of the regular grid `reads` at a time. */
export function readPatternOf(input: PipelineInput, source: Source, reads: Grid, regions: Grid): ReadPattern {
  const sample = samplePieces(reads, regions);
  const tileCounts = sample
    .flatMap((_, axis) => edgeOf(sample, axis))
    .map((box) => tilesUnder(input, source, box));
  const mostAlong = (axis: number): number =>
    largest(
      tileCounts.map((counts) => at(counts, axis)),
      1,
    );
  return {
    box: inputBox(input, wholeBox(transformOf(input).shape)),
    readShape: inputBox(input, wholeBox(partShape(reads, longestParts(regions)))).shape,
    mostTiles: product(range(source.shape.length).map(mostAlong)),
  };
}
