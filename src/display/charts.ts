// Draws a heat map or a line chart as SVG. Each has a white panel of its own, so that it is legible on any background.
import { at, largest, range } from "../core/lists.js";
import { element, svgRoot, svgText } from "./markup.js";
import { bytesPerPixel, pngDataUrl } from "./png.js";

/** An axis of an array, of which each point of the chart stands for `step` cells. */
export interface ChartAxis {
  readonly length: number;
  readonly step: number;
}

type Limits = readonly [low: number, high: number];

// The position and size of the plot within its panel, in pixels.
const left = 84;
const top = 34;
const plotWidth = 480;
const plotHeight = 320;
const ink = "#222222";

/** Nine even viridis of the viridis colour map, which is in the public domain. */
const viridis = [
  [68, 1, 84],
  [71, 45, 123],
  [59, 82, 139],
  [44, 114, 142],
  [33, 145, 140],
  [40, 174, 128],
  [94, 201, 98],
  [173, 220, 48],
  [253, 231, 37],
] as const;

/** How far a value is from the low limit to the high one. Values are halved, since `high - low` may overflow. */
const fractionOf = (value: number, [low, high]: Limits): number =>
  high / 2 > low / 2 ? (value / 2 - low / 2) / (high / 2 - low / 2) : 0.5;

/** The least and the greatest of the finite values. */
function limitsOf(...lists: readonly Float64Array[]): Limits {
  const values = lists.flatMap((list) => [...list.filter(Number.isFinite)]);
  return [values.reduce((low, value) => Math.min(low, value), Infinity), largest(values, -Infinity)];
}

/** An axis is divided into at most this many intervals. */
const mostIntervals = 6;
/** A step smaller than this fraction of the values is lost in their rounding, so the axis gets a single tick. */
const leastRelativeStep = 1e-14;

/** The smallest step of 1, 2 or 5 times a power of ten that is at least `least`. */
function roundStep(least: number): number {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => step >= least) ?? 0;
}

function tickLabel(value: number): string {
  const isExtreme = value !== 0 && (Math.abs(value) >= 1e9 || Math.abs(value) < 1e-4);
  return isExtreme ? value.toExponential() : String(value);
}

/** A few round values between the limits, with their labels. */
function ticksWithin([low, high]: Limits, leastStep = 0): [value: number, label: string][] {
  if (low > high) return [];
  const step = roundStep(Math.max(high / mostIntervals - low / mostIntervals, leastStep));
  const values =
    step > Math.abs(high) * leastRelativeStep
      ? range(mostIntervals + 2).map((index) => (Math.ceil(low / step) + index) * step)
      : [low];
  // Fifteen digits drop the error of the multiplication, so that 3 × 0.1 shows as 0.3.
  return values
    .map((value) => Number(value.toPrecision(15)))
    .filter((value, index) => index === 0 || value <= high)
    .map((value) => [value, tickLabel(value)]);
}

const tickMark = (x: number, y: number, path: string): string =>
  element("path", { d: `M${x.toFixed(1)} ${y.toFixed(1)}${path}`, stroke: ink });

/** Draws ticks at round positions along an array's axis, each at the middle of its cell. */
function positionTicks({ length }: ChartAxis, draw: (fraction: number, label: string) => string): string {
  return ticksWithin([0, length - 1], 1)
    .map(([position, label]) => draw((position + 0.5) / length, label))
    .join("");
}

const leftTick = (y: number, label: string): string =>
  tickMark(left, y, "h-4") + svgText(left - 7, y + 4, "end", label);

/** Draws a chart's background, title, frame and horizontal axis around its content. */
function panel(title: string, width: number, across: ChartAxis, ...content: readonly string[]): string {
  const bottom = top + plotHeight;
  const height = bottom + 32;
  return svgRoot(
    width,
    height,
    element("rect", { width, height, rx: 6, fill: "#ffffff" }),
    element(
      "g",
      { color: ink },
      svgText(left, 22, "start", title),
      ...content,
      element("rect", { x: left, y: top, width: plotWidth, height: plotHeight, fill: "none", stroke: ink }),
      positionTicks(
        across,
        (fraction, label) =>
          tickMark(left + fraction * plotWidth, bottom, "v4") +
          svgText(left + fraction * plotWidth, bottom + 18, "middle", label),
      ),
    ),
  );
}

/** The opaque colour of the map at a fraction from 0 to 1, as red, green, blue and opacity. */
function colourAt(fraction: number): number[] {
  const position = fraction * (viridis.length - 1);
  const below = Math.min(Math.floor(position), viridis.length - 2);
  const above = at(viridis, below + 1);
  const mix = (level: number, channel: number): number =>
    Math.round(level + (at(above, channel) - level) * (position - below));
  return [...at(viridis, below).map(mix), 255];
}

/** An image with a pixel for each value, stretched over `box`. A value that is not finite is transparent. */
function colourImage(
  values: Float64Array,
  columns: number,
  limits: Limits,
  box: Readonly<Record<string, number>>,
): string {
  const pixels = new Uint8Array(bytesPerPixel * values.length);
  for (const [cell, value] of values.entries())
    if (Number.isFinite(value)) pixels.set(colourAt(fractionOf(value, limits)), bytesPerPixel * cell);
  return element("image", {
    ...box,
    preserveAspectRatio: "none",
    style: "image-rendering:pixelated",
    "image-rendering": "optimizeSpeed",
    href: pngDataUrl(columns, values.length / columns, pixels),
  });
}

const colourBar = { x: left + plotWidth + 16, y: top, width: 14, height: plotHeight };
const colourBarLevels = 128;

/** The legend of a heat map: the colour map from top to bottom, and its ticks. */
function drawColourBar(limits: Limits): string {
  const right = colourBar.x + colourBar.width;
  const levels = Float64Array.from(range(colourBarLevels).reverse());
  const ticks = ticksWithin(limits).map(([value, label]) => {
    const y = top + (1 - fractionOf(value, limits)) * plotHeight;
    return tickMark(right, y, "h4") + svgText(right + 7, y + 4, "start", label);
  });
  return colourImage(levels, 1, [0, colourBarLevels - 1], colourBar) + ticks.join("");
}

/** Draws `values`, which are in row-major order, as colours. One that is not finite is left blank. */
export function drawHeatMap(
  title: string,
  values: Float64Array,
  rows: ChartAxis,
  columns: ChartAxis,
): string {
  const limits = limitsOf(values);
  // The last point may stand for fewer cells than the others, so the image overhangs the plot and is clipped.
  const overhang = ({ length, step }: ChartAxis): number => (Math.ceil(length / step) * step) / length;
  const image = colourImage(values, Math.ceil(columns.length / columns.step), limits, {
    width: plotWidth * overhang(columns),
    height: plotHeight * overhang(rows),
  });
  return panel(
    title,
    colourBar.x + 110,
    columns,
    element("svg", { x: left, y: top, width: plotWidth, height: plotHeight }, image),
    positionTicks(rows, (fraction, label) => leftTick(top + fraction * plotHeight, label)),
    drawColourBar(limits),
  );
}

/** The indices of each unbroken sequence of finite values. */
function finiteSegments(values: Float64Array): number[][] {
  const segments: number[][] = [];
  for (const [index, value] of values.entries()) {
    if (!Number.isFinite(value)) continue;
    if (Number.isFinite(values[index - 1])) at(segments, segments.length - 1).push(index);
    else segments.push([index]);
  }
  return segments;
}

/** A line spans these fractions of the plot's height, so that it stays clear of the frame. */
const lineArea = { bottom: 0.97, height: 0.94 };

/** Draws a line through the means, in a band from the lows to the highs. It breaks where a mean is not finite. */
export function drawLine(
  title: string,
  [means, lows, highs]: readonly [Float64Array, Float64Array, Float64Array],
  axis: ChartAxis,
): string {
  const limits = limitsOf(lows, highs);
  const yOf = (value: number): number =>
    top + (lineArea.bottom - lineArea.height * fractionOf(value, limits)) * plotHeight;
  // A point is drawn at the middle of the cells that it stands for.
  const xOf = (index: number): number =>
    left +
    (plotWidth * (index * axis.step + Math.min((index + 1) * axis.step, axis.length))) / 2 / axis.length;
  const points = (values: Float64Array, indices: readonly number[]): string =>
    indices.map((index) => `${xOf(index).toFixed(1)} ${yOf(at(values, index)).toFixed(1)}`).join("L");
  const segments = finiteSegments(means);
  const band = segments.map((segment) => `M${points(highs, segment)}L${points(lows, segment.toReversed())}Z`);
  // The empty stroke "h0" makes a lone point visible.
  const line = segments.map((segment) => `M${points(means, segment)}h0`);
  return panel(
    title,
    left + plotWidth + 40,
    axis,
    element("path", { d: band.join(""), fill: "#b5d3ee" }),
    element("path", {
      d: line.join(""),
      fill: "none",
      stroke: "#1f62a3",
      "stroke-width": 1.5,
      "stroke-linecap": "round",
      "stroke-linejoin": "round",
    }),
    ...ticksWithin(limits).map(([value, label]) => leftTick(yOf(value), label)),
  );
}
