// Shrinks an array to the size of a picture, in one pass, and draws it.
import { isFloat, isTime } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { at, product, range } from "../../core/lists.js";
import type { NdArray } from "../../core/ndarrays.js";
import { formatShape } from "../../core/sizes.js";
import { type ChartAxis, drawHeatMap, drawLine } from "../../display/charts.js";
import { checkDrawing, Picture, savePicture } from "../../display/picture.js";
import { computeAll } from "../../scheduler/compute.js";
import { checkRunOptions, type RunOptions } from "../../scheduler/options.js";
import { isfinite, isnan, where } from "../api/elementwise.js";
import { concat } from "../api/joining.js";
import { nanmax, nanmean, nanmin } from "../api/statistics.js";
import { coarsen } from "../api/summaries.js";
import { hasKnownShape, type LazyArray } from "../lazy-array.js";

const operation = "preview";
const mostPoints = [480, 320];

type Floats = LazyArray<"float64">;
type Shrinker = (x: Floats, options: { axis: number[] }) => Floats;

/** Reduces neighbourhoods of `steps` cells. What is left over at the end of an axis makes a smaller one. */
function shrink(reduction: Shrinker, x: Floats, steps: readonly number[], axis = 0): Floats {
  if (axis === x.ndim) return coarsen(reduction, x, steps);
  const [length, step] = [at(x.shape, axis), at(steps, axis)];
  const [whole, before] = [length - (length % step), range(axis).map(() => ":")];
  const main = shrink(reduction, x.slice(...before, { stop: whole }), steps, axis + 1);
  return whole === length
    ? main
    : concat(
        [
          main,
          shrink(reduction, x.slice(...before, { start: whole }), steps.with(axis, length - whole), axis + 1),
        ],
        { axis },
      );
}

export async function previewArray(
  given: LazyArray,
  first: string | URL | RunOptions | undefined,
  second: RunOptions | undefined,
): Promise<Picture> {
  const [file, options] = checkDrawing(operation, first, second);
  const settings = checkRunOptions(operation, options);
  const array = hasKnownShape(given) ? given : await given.computeChunkSizes(options);
  const { shape, dtype } = array;
  if (shape.length < 1 || shape.length > 2 || shape.includes(0))
    throw new TilewiseError(
      "SHAPE_MISMATCH",
      operation,
      `the array must have cells, on one axis or two, and its shape is ${formatShape(shape)}`,
      { received: shape, remedy: shape.length > 2 ? "Slice or reduce the other axes." : undefined },
    );

  const numbers = (isTime(dtype) ? array.astype("int64") : array).astype("float64");
  const finite =
    isFloat(dtype) || isTime(dtype)
      ? where(isTime(dtype) ? isnan(array).not() : isfinite(numbers), numbers, NaN)
      : numbers;
  const axes = shape.map((length, axis): ChartAxis => ({
    length,
    step: Math.ceil(length / at(mostPoints, shape.length - 1 - axis)),
  }));
  const steps = axes.map(({ step }) => step);
  const shrunk = (shape.length === 1 ? [nanmean, nanmin, nanmax] : [nanmean]).map((reduction) =>
    shrink(reduction, finite, steps),
  );
  const results = await computeAll(new Set(shrunk), settings);
  const values = (place: number): Float64Array =>
    (results.get(at(shrunk, place)) as NdArray<Float64Array>).data;

  const title = `${formatShape(shape)} ${dtype}${product(steps) > 1 ? `: ${shape.length === 1 ? "mean and range" : "mean"} of each ${steps.join(" x ")} cells` : ""}`;
  const svg =
    shape.length === 1
      ? drawLine(title, [values(0), values(1), values(2)], at(axes, 0))
      : drawHeatMap(title, values(0), at(axes, 0), at(axes, 1));
  if (file !== undefined) await savePicture(operation, file, svg);
  return new Picture(svg);
}
