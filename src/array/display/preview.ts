// Shrinks an array to the size of a picture, in one pass, and draws it.
import { kindOfDType } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { at, product, range } from "../../core/lists.js";
import type { NdArray } from "../../core/ndarrays.js";
import { formatShape } from "../../core/sizes.js";
import { type ChartAxis, drawHeatMap, drawLine } from "../../display/charts.js";
import { checkDrawing, Picture, savePicture } from "../../display/picture.js";
import { computeAll } from "../../scheduler/compute.js";
import { checkRunOptions, type RunOptions } from "../../scheduler/options.js";
import { astype } from "../api/data-types.js";
import { isfinite } from "../api/elementwise.js";
import { concat } from "../api/joining.js";
import { where } from "../api/searching.js";
import { coarsen, nanmax, nanmean, nanmin } from "../api/statistics.js";
import { slice } from "../api/subscripts/slice.js";
import { computeChunkSizes } from "../io/persist.js";
import { hasKnownShape, type LazyArray } from "../lazy-array.js";

const operation = "preview";
/** The most points that a picture has along the last axis, which runs across it, and along the one before. */
const mostPoints = [480, 320];

type Floats = LazyArray<"float64">;
type Shrinker = (x: Floats, options: { axis: number[] }) => Floats;

/** Reduces neighbourhoods of `steps` cells. What is left over at the end of an axis makes a smaller one. */
function shrink(reduction: Shrinker, x: Floats, steps: readonly number[], axis = 0): Floats {
  if (axis === x.ndim) return coarsen(reduction, x, steps);
  const length = at(x.shape, axis);
  const step = at(steps, axis);
  const whole = length - (length % step);
  const before = range(axis).map(() => ":");
  const main = shrink(reduction, slice(x, [...before, { stop: whole }]), steps, axis + 1);
  if (whole === length) return main;
  const rest = shrink(
    reduction,
    slice(x, [...before, { start: whole }]),
    steps.with(axis, length - whole),
    axis + 1,
  );
  return concat([main, rest], { axis });
}

/** The cells as float64, with NaN for those that cannot be drawn. */
function drawableCells(array: LazyArray): Floats {
  switch (kindOfDType(array.dtype)) {
    case "bool":
    case "signed":
    case "unsigned":
      return astype(array, "float64");
    case "float": {
      const numbers = astype(array, "float64");
      return where(isfinite(numbers), numbers, NaN);
    }
    case "datetime":
    case "timedelta":
      return where(isfinite(array), astype(astype(array, "int64"), "float64"), NaN);
  }
}

function checkDrawable({ shape }: LazyArray): void {
  if (shape.length >= 1 && shape.length <= 2 && !shape.includes(0)) return;
  const problem = `the array must have cells, on one axis or two, and its shape is ${formatShape(shape)}`;
  const remedy = shape.length > 2 ? "Slice or reduce the other axes." : undefined;
  throw new TilewiseError("SHAPE_MISMATCH", operation, problem, { received: shape, remedy });
}

function titleOf({ shape, dtype }: LazyArray, steps: readonly number[]): string {
  const title = `${formatShape(shape)} ${dtype}`;
  if (product(steps) <= 1) return title;
  return `${title}: ${shape.length === 1 ? "mean and range" : "mean"} of each ${steps.join(" x ")} cells`;
}

export async function previewArray(
  given: LazyArray,
  first: string | URL | RunOptions | undefined,
  second: RunOptions | undefined,
): Promise<Picture> {
  const [file, options] = checkDrawing(operation, first, second);
  const settings = checkRunOptions(operation, options);
  const array = hasKnownShape(given) ? given : await computeChunkSizes(given, options);
  checkDrawable(array);
  const isLine = array.ndim === 1;
  const axes = array.shape.map((length, axis): ChartAxis => ({
    length,
    step: Math.ceil(length / at(mostPoints, array.ndim - 1 - axis)),
  }));
  const steps = axes.map(({ step }) => step);
  const cells = drawableCells(array);
  const shrunk = (isLine ? [nanmean, nanmin, nanmax] : [nanmean]).map((reduction) =>
    shrink(reduction, cells, steps),
  );
  const results = await computeAll(new Set(shrunk), settings);
  const values = (place: number): Float64Array =>
    (results.get(at(shrunk, place)) as NdArray<Float64Array>).data;

  const title = titleOf(array, steps);
  const svg = isLine
    ? drawLine(title, [values(0), values(1), values(2)], at(axes, 0))
    : drawHeatMap(title, values(0), at(axes, 0), at(axes, 1));
  if (file !== undefined) await savePicture(operation, file, svg);
  return new Picture(svg);
}
