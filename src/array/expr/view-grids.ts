// The grid that a view inherits from its base. If the base has parts of 10 cells, `x[5:28:2]` has parts of 3, 5 and 4.
import { type AxisGrid, axisOfSeries, evenAxis, type Grid, stopOfAxis, wholeAxis } from "../../core/grid.js";
import { at } from "../../core/lists.js";
import { cellsBefore, type StridedRange } from "./strided-ranges.js";
import { noAxis, type Transform } from "./transform.js";

/**
 * Where a step does not divide the parts, their sizes in the view vary. Past this many, even sizes stand in for them.
 */
const mostUnevenParts = 2 ** 16;

/** The parts that an axis makes of the cells of a range. */
function partsOfRange({ series }: AxisGrid, cells: StridedRange): AxisGrid {
  const { start, step } = cells;
  const parts: { size: number; count: number }[] = [];
  for (const { start: seriesStart, size, count } of series) {
    const first = cellsBefore(cells, seriesStart);
    const stop = cellsBefore(cells, seriesStart + size * count);
    const stopOfPartWith = (cell: number): number =>
      cellsBefore(cells, seriesStart + (Math.floor((start + cell * step - seriesStart) / size) + 1) * size);
    const usualSize = Math.max(1, Math.round(size / step));
    const areEven = size % step === 0 || size <= step || (stop - first) / usualSize > mostUnevenParts;
    if (first < stop && areEven) {
      parts.push(...evenAxis(stop - first, usualSize, stopOfPartWith(first) - first).series);
    } else {
      for (let cell = first; cell < stop; cell = stopOfPartWith(cell))
        parts.push({ size: stopOfPartWith(cell) - cell, count: 1 });
    }
  }
  return axisOfSeries(parts);
}

/** The grid of a view: the parts of its base's grid that it shows, cut down to what it shows of them. */
export function gridOfView(baseGrid: Grid, { shape, origin, axes, steps }: Transform): Grid {
  return shape.map((length, axis) => {
    const baseAxis = at(axes, axis);
    if (baseAxis === noAxis) return wholeAxis(length);
    const parts = at(baseGrid, baseAxis);
    const start = at(origin, baseAxis);
    const step = at(steps, axis);
    const baseLength = stopOfAxis(parts);
    if (step === 1 && length === baseLength) return parts;
    if (step > 0) return partsOfRange(parts, { start, length, step });
    const reversed = axisOfSeries(parts.series.toReversed());
    return partsOfRange(reversed, { start: baseLength - 1 - start, length, step: -step });
  });
}
