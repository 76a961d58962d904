// Checks the blocks that users' functions return, and copies them, so that the user may keep or change the original.
import type { BlockScope, PooledBlock } from "../../core/blocks.js";
import { type Box, cellsIn, denseStrides, type Shape, wholeBox } from "../../core/boxes.js";
import { type DType, itemSize, type TypedArray } from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { copyBox, denseLayout, type Layout } from "../../core/layouts.js";
import { at, isList, product, sameItems } from "../../core/lists.js";
import { checkTypedCells, type StridedArray, stridedOver } from "../../core/ndarrays.js";
import { cellWriter, encodeData, isScalar } from "../../core/scalars.js";
import { formatShape } from "../../core/sizes.js";

/** What a user's function has been declared to return. */
export interface ExpectedBlock {
  /** The function's name, for errors. */
  readonly name: string;
  readonly dtype: DType;
  readonly shape: Shape;
}

const withoutOnes = (shape: Shape): number[] => shape.filter((length) => length !== 1);

function wrongTypeError(
  { name, dtype }: ExpectedBlock,
  given: unknown,
  found: DType | undefined,
): TilewiseError {
  if (!found) {
    const problem = `a block must be an ndarray or a typed array, not ${show(given)}`;
    return new TilewiseError("INVALID_VALUE", name, problem, {
      remedy: "tw.ndarray(data, shape) makes one.",
    });
  }
  return new TilewiseError("DTYPE_MISMATCH", name, `the block holds ${found}, but the dtype is ${dtype}`, {
    received: found,
    remedy: "Declare the block's dtype with the option dtype.",
  });
}

/** A returned value as a strided array. It may be flat, and may lack or add axes of length 1. */
function checkBlock(expected: ExpectedBlock, given: unknown): StridedArray {
  const { name, dtype, shape } = expected;
  if (isScalar(given) && product(shape) === 1) return stridedOver(encodeData(name, [given], dtype), []);
  const array = checkTypedCells(name, given, dtype, (found) => wrongTypeError(expected, given, found));
  const isFlat = array.shape.length === 1 && array.shape[0] === product(shape);
  if (isFlat || sameItems(withoutOnes(array.shape), withoutOnes(shape))) return array;
  const describe = (lengths: Shape): string => `${formatShape(lengths)} (size ${product(lengths)})`;
  const problem = `the block has shape ${describe(array.shape)}, but should have ${describe(shape)}`;
  throw new TilewiseError("SHAPE_MISMATCH", name, problem, {
    received: array.shape,
    remedy: "Declare the block's shape with the option chunks, or for fromDelayed shape.",
  });
}

/** The strides by which a checked block has the expected shape. */
function stridesFor(expected: Shape, { shape, stride }: StridedArray): number[] {
  const longStrides = stride.filter((_, axis) => shape[axis] !== 1);
  const isFlat = longStrides.length !== withoutOnes(expected).length;
  if (isFlat) return denseStrides(expected).map((step) => step * at(longStrides, 0));
  return expected.map((length) => (length === 1 ? 0 : (longStrides.shift() ?? 0)));
}

/** Copies a box of what a function has returned. */
function copyReturned(expected: ExpectedBlock, given: unknown, box: Box, target: Layout): void {
  const array = checkBlock(expected, given);
  const start = expected.shape.map(() => 0);
  const cells = {
    memory: array.data,
    start,
    offset: array.offset,
    strides: stridesFor(expected.shape, array),
  };
  copyBox(box, itemSize(expected.dtype), target, cells);
}

/**
 * A function that stores what a function has returned for one of many lanes, whose results lie side by side. Those are
 * small, so it spares scalars and plain lists of numbers a call of the addon.
 */
export function resultStorer(
  ofLane: ExpectedBlock,
  results: TypedArray,
): (lane: number, given: unknown) => void {
  const { name, dtype, shape } = ofLane;
  const box = wholeBox(shape);
  const cells = cellsIn(box);
  const write = cellWriter(name, dtype, results);
  return (lane, given) => {
    const offset = lane * cells;
    if (cells === 1 && isScalar(given)) write(offset, given);
    else if (isList(given) && given.length === cells)
      for (let cell = 0; cell < cells; cell++) write(offset + cell, given[cell]);
    else {
      const returned = isList(given) ? encodeData(name, given, dtype) : given;
      copyReturned(ofLane, returned, box, { ...denseLayout(results, box), offset });
    }
  };
}

/** A new block that holds a box of what a function has returned. */
export function blockOfReturned(
  expected: ExpectedBlock,
  given: unknown,
  box: Box,
  blocks: BlockScope,
): PooledBlock {
  const block = blocks.allocate(cellsIn(box) * itemSize(expected.dtype));
  copyReturned(expected, given, box, denseLayout(block.id, box));
  return block;
}
