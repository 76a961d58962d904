// A heat map and a line chart. Each has a white panel of its own, so that it reads on any background.
import { at, largest, range } from "../core/lists.js";
import { element, svgRoot, svgText } from "./markup.js";
import { pngAddress } from "./png.js";

/** An axis of an array, of which each point of the chart stands for `step` cells. */
export interface ChartAxis {
  readonly length: number;
  readonly step: number;
}

type Limits = readonly [low: number, high: number];

const [left, top, plotWidth, plotHeight] = [84, 34, 480, 320];
const ink = "#222222";

/** Nine even stops of the viridis colour map, which is in the public domain. */
const stops = [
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

/** Halved first, since the widest range of floats has no finite length. */
const fractionOf = (value: number, [low, high]: Limits): number =>
  high / 2 > low / 2 ? (value / 2 - low / 2) / (high / 2 - low / 2) : 0.5;

function limitsOf(...lists: readonly Float64Array[]): Limits {
  const values = lists.flatMap((list) => [...list.filter(Number.isFinite)]);
  return [values.reduce((low, value) => Math.min(low, value), Infinity), largest(values, -Infinity)];
}

/** A few round values between the limits, with their labels. */
function ticksWithin([low, high]: Limits, leastStep = 0): [value: number, label: string][] {
  if (low > high) return [];
  const rough = Math.max(high / 6 - low / 6, leastStep);
  const step =
    [1, 2, 5, 10]
      .map((factor) => factor * 10 ** Math.floor(Math.log10(rough)))
      .find((candidate) => candidate >= rough) ?? 0;
  const values =
    step > Math.abs(high) * 1e-14 ? range(8).map((place) => (Math.ceil(low / step) + place) * step) : [low];
  const label = (value: number): string =>
    value !== 0 && (Math.abs(value) >= 1e9 || Math.abs(value) < 1e-4) ? value.toExponential() : String(value);
  return values
    .map((value) => Number(value.toPrecision(15)))
    .filter((value, place) => place === 0 || value <= high)
    .map((value) => [value, label(value)]);
}

const tickMark = (x: number, y: number, path: string): string =>
  element("path", { d: `M${x.toFixed(1)} ${y.toFixed(1)}${path}`, stroke: ink });

function positionTicks({ length }: ChartAxis, draw: (fraction: number, label: string) => string): string {
  return ticksWithin([0, length - 1], 1)
    .map(([position, label]) => draw((position + 0.5) / length, label))
    .join("");
}

const leftTick = (y: number, label: string): string =>
  tickMark(left, y, "h-4") + svgText(left - 7, y + 4, "end", label);

function panel(title: string, width: number, across: ChartAxis, ...content: readonly string[]): string {
  const [bottom, height] = [top + plotHeight, top + plotHeight + 32];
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

function colourImage(
  values: Float64Array,
  columns: number,
  limits: Limits,
  place: Readonly<Record<string, number>>,
): string {
  const pixels = new Uint8Array(4 * values.length);
  for (const [cell, value] of values.entries()) {
    if (!Number.isFinite(value)) continue;
    const position = fractionOf(value, limits) * (stops.length - 1);
    const below = Math.min(Math.floor(position), stops.length - 2);
    pixels.set(
      [
        ...at(stops, below).map((level, channel) =>
          Math.round(level + (at(at(stops, below + 1), channel) - level) * (position - below)),
        ),
        255,
      ],
      4 * cell,
    );
  }
  return element("image", {
    ...place,
    preserveAspectRatio: "none",
    style: "image-rendering:pixelated",
    "image-rendering": "optimizeSpeed",
    href: pngAddress(columns, values.length / columns, pixels),
  });
}

/** `values` are in row-major order. One that is not finite is left blank. */
export function drawHeatMap(
  title: string,
  values: Float64Array,
  rows: ChartAxis,
  columns: ChartAxis,
): string {
  const [limits, bar] = [limitsOf(values), left + plotWidth + 16];
  // The last point may stand for fewer cells than the others, and is cut short.
  const stretch = ({ length, step }: ChartAxis): number => (Math.ceil(length / step) * step) / length;
  const image = colourImage(values, Math.ceil(columns.length / columns.step), limits, {
    width: plotWidth * stretch(columns),
    height: plotHeight * stretch(rows),
  });
  const scale = ticksWithin(limits).map(([value, label]) => {
    const y = top + (1 - fractionOf(value, limits)) * plotHeight;
    return tickMark(bar + 14, y, "h4") + svgText(bar + 21, y + 4, "start", label);
  });
  return panel(
    title,
    bar + 110,
    columns,
    element("svg", { x: left, y: top, width: plotWidth, height: plotHeight }, image),
    positionTicks(rows, (fraction, label) => leftTick(top + fraction * plotHeight, label)),
    colourImage(Float64Array.from(range(128).reverse()), 1, [0, 127], {
      x: bar,
      y: top,
      width: 14,
      height: plotHeight,
    }),
    ...scale,
  );
}

/** A line through the means, in a band from the least to the greatest. It breaks where there are no finite values. */
export function drawLine(
  title: string,
  [means, lows, highs]: readonly [Float64Array, Float64Array, Float64Array],
  axis: ChartAxis,
): string {
  const limits = limitsOf(lows, highs);
  const yOf = (value: number): number => top + (0.97 - 0.94 * fractionOf(value, limits)) * plotHeight;
  const xOf = (place: number): number =>
    left +
    (plotWidth * (place * axis.step + Math.min((place + 1) * axis.step, axis.length))) / 2 / axis.length;
  const point = (values: Float64Array) => (place: number) =>
    `${xOf(place).toFixed(1)} ${yOf(at(values, place)).toFixed(1)}`;
  const runs: number[][] = [];
  for (const [place, mean] of means.entries())
    if (Number.isFinite(mean))
      (Number.isFinite(means[place - 1]) ? (runs.at(-1) ?? []) : (runs[runs.length] = [] as number[])).push(
        place,
      );
  return panel(
    title,
    left + plotWidth + 40,
    axis,
    element("path", {
      d: runs
        .map((run) => `M${[...run.map(point(highs)), ...run.toReversed().map(point(lows))].join("L")}Z`)
        .join(""),
      fill: "#b5d3ee",
    }),
    element("path", {
      d: runs.map((run) => `M${run.map(point(means)).join("L")}h0`).join(""),
      fill: "none",
      stroke: "#1f62a3",
      "stroke-width": 1.5,
      "stroke-linecap": "round",
      "stroke-linejoin": "round",
    }),
    ...ticksWithin(limits).map(([value, label]) => leftTick(yOf(value), label)),
  );
}
