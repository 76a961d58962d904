// Turns the option `chunks` into a grid.
import { balancedShape, type Shape } from "../core/boxes.js";
import { type DType, itemSize } from "../core/dtypes.js";
import { invalid, TilewiseError } from "../core/errors.js";
import {
  type AxisGrid,
  axisOfSizes,
  evenAxis,
  type Grid,
  longestPart,
  offsetInFirstPart,
  regularSize,
  wholeAxis,
} from "../core/grid.js";
import { at, isList, product, range, sum } from "../core/lists.js";
import { checkInteger } from "../core/options.js";
import { formatShape, MiB, readSize } from "../core/sizes.js";
import { unlessEqual } from "./deferred/length-conflicts.js";

/** A length, -1 for the whole axis, `"auto"`, or a size for each block such as `"64MiB"`. */
export type ChunkChoice = number | string;

/** One choice for every axis, or for each axis a choice or the list of its chunks' lengths. */
export type Chunks = ChunkChoice | readonly (ChunkChoice | readonly number[])[];

/** The size of an automatic chunk: large enough to hide the cost of calling a user's function on it. */
const automaticBytes = 8 * MiB;
/** The most automatic chunks that an array has. Beyond that, they grow with it. */
const mostAutomaticChunks = 2 ** 17;
/** Up to this many tiles serve as chunks, however small they are. */
const mostSmallChunks = 1024;

/**
 * The bytes to aim at for `"auto"`. With 0, the tiles are the chunks, as suits them unless they are both small and
 * many.
 */
function defaultBytes(shape: Shape, dtype: DType, tiles: Grid | undefined): number {
  const least = (product(shape) * itemSize(dtype)) / mostAutomaticChunks;
  if (!tiles) return Math.max(least, automaticBytes);
  const tileShape = tiles.map(regularSize);
  const count = product(shape.map((length, axis) => Math.ceil(length / at(tileShape, axis))));
  const tilesSuit = count <= mostSmallChunks || product(tileShape) * itemSize(dtype) >= MiB;
  return Math.max(least, tilesSuit ? 0 : automaticBytes);
}

/** The chunks of an axis whose choice is a length or a list of lengths. */
function fixedChunks(operation: string, choice: unknown, length: number, axis: number): AxisGrid {
  if (choice === -1) return wholeAxis(length);
  if (typeof choice === "number" && Number.isSafeInteger(choice) && (choice > 0 || choice === length))
    return evenAxis(length, choice);
  if (!isList(choice))
    throw invalid(
      operation,
      "chunks",
      'a length above 0, -1, "auto", a size such as "64MiB" or a list of lengths',
      choice,
    );
  const lengths = Array.from(choice, (item) => checkInteger(operation, "each length in chunks", item, 0));
  if (sum(lengths) === length) return axisOfSizes(lengths);
  throw unlessEqual(
    [[sum(lengths), length]],
    new TilewiseError(
      "SHAPE_MISMATCH",
      operation,
      `the chunks of axis ${axis} add up to ${sum(lengths)}, but its length is ${length}`,
      { received: lengths },
    ),
  );
}

/** The choice for each axis. */
function choicesPerAxis(operation: string, chunks: unknown, shape: Shape): readonly unknown[] {
  if (!isList(chunks)) return shape.map(() => (chunks === undefined ? "auto" : chunks));
  if (chunks.length === shape.length) return chunks;
  const problem = `chunks has ${chunks.length} entries, but shape ${formatShape(shape)} has ${shape.length} axes`;
  const remedy = shape.length === 1 ? "A list of lengths goes inside a list: [[...]]." : undefined;
  throw new TilewiseError("SHAPE_MISMATCH", operation, problem, { received: chunks, remedy });
}

/**
 * The grid that the option `chunks` asks for. The axes that it gives only a size for follow `tiles`, if there are
 * any.
 */
export function checkChunks(
  operation: string,
  chunks: unknown,
  shape: Shape,
  dtype: DType,
  tiles?: Grid,
): Grid {
  // An array with no axes uses no choice, which must be a valid one even so.
  if (shape.length === 0 && chunks !== undefined && !isList(chunks))
    checkChunks(operation, chunks, [0], dtype);
  const choices = choicesPerAxis(operation, chunks, shape);
  const sizeOf = (choice: unknown): number | undefined => {
    if (choice === "auto") return defaultBytes(shape, dtype, tiles);
    return typeof choice === "string" ? readSize(choice) : undefined;
  };
  const sizes = Array.from(choices, sizeOf);
  const fixed = shape.map((length, axis) =>
    sizes[axis] === undefined ? fixedChunks(operation, choices[axis], length, axis) : undefined,
  );

  const free = range(shape.length).filter((axis) => !fixed[axis]);
  const asked = free.find((axis) => choices[axis] !== "auto");
  const fixedCells = product(fixed.map((axis) => Math.max(1, axis ? longestPart(axis) : 1)));
  const cells = (sizes[asked ?? free[0] ?? 0] ?? 0) / itemSize(dtype) / fixedCells;
  // A size that the user asked for is respected, even if that means splitting tiles.
  const tiled =
    tiles && (asked === undefined || product(free.map((axis) => regularSize(at(tiles, axis)))) <= cells)
      ? tiles
      : undefined;
  const extent = balancedShape(
    free.map((axis) => at(shape, axis)),
    free.map((axis) => (tiled ? regularSize(at(tiled, axis)) : 1)),
    cells,
  );
  return shape.map((length, axis) => {
    const period = extent[free.indexOf(axis)] ?? length;
    return (
      fixed[axis] ??
      evenAxis(
        length,
        period,
        period < length ? period - (tiled ? offsetInFirstPart(at(tiled, axis)) : 0) : period,
      )
    );
  });
}
