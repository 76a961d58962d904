import { addon } from "./addon.js";
import type { Memory, StridedBuffer } from "./addon-types.js";
import { type Box, cellsIn, denseStrides } from "./boxes.js";
import { at } from "./lists.js";
import type { StridedArray } from "./ndarrays.js";

/** Where an array's cells lie in some memory: the cell at `start` is at `offset`. */
export interface Layout<M extends Memory | undefined = Memory> {
  readonly memory: M;
  readonly start: readonly number[];
  readonly offset: number;
  readonly strides: readonly number[];
}

/** Memory that holds exactly the cells of a box. */
export function denseLayout<M extends Memory | undefined>(
  memory: M,
  box: Box,
  order?: readonly number[],
): Layout<M> {
  return { memory, start: box.start, offset: 0, strides: denseStrides(box.shape, order) };
}

export const layoutOfArray = ({ data, shape, stride, offset }: StridedArray): Layout => ({
  memory: data,
  start: shape.map(() => 0),
  offset,
  strides: stride,
});

/** The cells of a layout from `position` on, as the addon takes them. */
export function stridedBufferAt(
  layout: Layout<Memory | undefined>,
  position: readonly number[],
): StridedBuffer {
  const { memory, start, strides } = layout;
  const offset = position.reduce(
    (total, place, axis) => total + (place - at(start, axis)) * at(strides, axis),
    layout.offset,
  );
  return [memory, offset, strides];
}

export function copyBox(box: Box, itemSize: number, target: Layout, source: Layout): void {
  if (cellsIn(box) > 0)
    addon().copyCells(
      box.shape,
      itemSize,
      stridedBufferAt(target, box.start),
      stridedBufferAt(source, box.start),
    );
}

export function copyBytes(
  count: number,
  target: Memory,
  targetOffset: number,
  source: Memory,
  sourceOffset: number,
): void {
  if (count > 0) addon().copyCells([count], 1, [target, targetOffset, [1]], [source, sourceOffset, [1]]);
}

/** Sets the first `count` cells to one value, given as its bytes. */
export function fillCells(count: number, target: Memory, cell: Uint8Array): void {
  // The value is copied, so that it is aligned.
  addon().copyCells([count], cell.length, [target, 0, [1]], [new Uint8Array(cell), 0, [0]]);
}
