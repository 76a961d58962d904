// How the views of a source lie on its tiles.
import { regularSize } from "../../core/grid.js";
import { at, product } from "../../core/lists.js";
import type { Source } from "../../core/storage.js";
import { boundingRanges, type StridedRange } from "./strided-ranges.js";
import { noAxis, type Transform } from "./transform.js";

/** The smallest ranges that hold some views. They have a step only if it passes over tiles, which are read whole. */
export const rangesToRead = ({ tiles }: Source, views: readonly Transform[]): StridedRange[] =>
  boundingRanges(views, (axis, step) => step >= regularSize(at(tiles, axis)));

/** For each axis of a view, how many tiles of its source one step passes. It is below 1 within a tile. */
export const tilesPerStep = ({ tiles }: Source, { axes, steps }: Transform): number[] =>
  axes.map((axis, place) =>
    axis === noAxis ? 0 : Math.abs(at(steps, place)) / regularSize(at(tiles, axis)),
  );

/** The part of the tiles in a view's bounding box that it shows some of. */
export const shareOfTiles = (source: Source, transform: Transform): number =>
  1 / product(tilesPerStep(source, transform).map((tiles) => Math.max(1, tiles)));
