// Draws how an array is divided into chunks: as a strip, a sheet or a box, for its last three axes.
import { largest } from "../core/lists.js";
import { element, svgRoot, svgText } from "./markup.js";

/** One axis of the array. */
export interface GridAxis {
  readonly length: number;
  /** Some of the boundaries between its chunks, as fractions of its length. */
  readonly boundaries: readonly number[];
}

type Point = readonly [x: number, y: number];

// Sizes in pixels.
const longestSide = 130;
const shortestSide = 14;
const margin = 6;
const digitWidth = 8;
/** The third axis is drawn diagonally, and shortened by this factor to look like depth. */
const foreshortening = 0.45;

/** Draws one face: a parallelogram with the edges `across` and `down`, and a line at each chunk boundary. */
function face(
  [x, y]: Point,
  across: Point,
  down: Point,
  columns: GridAxis | undefined,
  rows: GridAxis | undefined,
  opacity: number,
): string {
  const line =
    (start: Point, [dx, dy]: Point, along: Point) =>
    (cut: number) =>
      `M${(start[0] + cut * along[0]).toFixed(1)} ${(start[1] + cut * along[1]).toFixed(1)}l${dx.toFixed(1)} ${dy.toFixed(1)}`;
  const boundaries = [
    ...(columns?.boundaries ?? []).map(line([x, y], down, across)),
    ...(rows?.boundaries ?? []).map(line([x, y], across, down)),
  ];
  const corners = [
    [x, y],
    [x + across[0], y + across[1]],
    [x + across[0] + down[0], y + across[1] + down[1]],
    [x + down[0], y + down[1]],
  ];
  return (
    element("polygon", {
      points: corners
        .flat()
        .map((value) => value.toFixed(1))
        .join(" "),
      fill: "#4c9be8",
      "fill-opacity": opacity,
      stroke: "currentColor",
    }) +
    element("path", {
      d: boundaries.join(""),
      stroke: "currentColor",
      "stroke-width": 0.5,
      "stroke-opacity": 0.7,
    })
  );
}

/** Draws the chunks as SVG. An array without axes or without cells gives an empty string. */
export function drawChunkGrid(axes: readonly GridAxis[]): string {
  const [columns, rows, layers] = axes.toReversed();
  if (!columns || axes.some(({ length }) => length === 0)) return "";
  const longest = largest(axes.slice(-3).map(({ length }) => length));
  // Sides are in proportion to the square roots of the lengths, so that a thin axis stays visible.
  const sideOf = (axis: GridAxis | undefined): number =>
    Math.max(shortestSide, longestSide * Math.sqrt((axis?.length ?? 0) / longest));
  const width = sideOf(columns);
  const height = sideOf(rows);
  const depth = layers ? sideOf(layers) * foreshortening : 0;
  const labelWidth = (axis: GridAxis | undefined): number =>
    axis ? digitWidth * String(axis.length).length + margin : 0;
  const left =
    margin + Math.max(labelWidth(layers) - depth / 2, (labelWidth(columns) - width) / 2 - depth, 0);
  const back: Point = [left, margin];
  const front: Point = [left + depth, margin + depth];
  return svgRoot(
    front[0] + Math.max(width + labelWidth(rows), (width + labelWidth(columns)) / 2) + margin,
    front[1] + height + 20,
    layers
      ? face(back, [depth, depth], [0, height], layers, rows, 0.6) +
          face(back, [width, 0], [depth, depth], columns, layers, 0.25) +
          svgText(left + depth / 2 - 3, margin + height + depth / 2 + 14, "end", String(layers.length))
      : "",
    face(front, [width, 0], [0, height], columns, rows, 0.4),
    svgText(front[0] + width / 2, front[1] + height + 15, "middle", String(columns.length)),
    rows ? svgText(front[0] + width + margin, front[1] + height / 2 + 4, "start", String(rows.length)) : "",
  );
}
