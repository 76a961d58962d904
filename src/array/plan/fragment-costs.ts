// What a source's fragments add to the memory of a read. libtiledb decodes each tile that the read touches, of every
// fragment, before it merges them. So a piece of one 2 MiB tile, under 100 fragments, takes 400 MiB and not 4.
import { type Box, cellsIn, contains, intersect, type Shape, stopOf, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { at, largest, product, sum } from "../../core/lists.js";
import { formatCount, KiB } from "../../core/sizes.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { tileRange } from "../../tiledb/geometry.js";
import type { Source } from "../../tiledb/source.js";
import type { Node } from "../expr/nodes.js";
import { hullOf } from "../run/descriptions.js";
import { type Feed, heldPerCell, heldPerTile, sourceOf, transformOf } from "./feeds.js";
import { type FragmentSurvey, type StoredBox, surveyFragments } from "./fragment-survey.js";
import { pieceBytes } from "./pieces.js";

/** What an open array keeps for each of its fragments, as measured. */
export const fragmentBytes = 20 * KiB;
/** A survey takes time, so there is none if the fragments could not take this part of a worker's memory however they lie. */
const negligibleShare = 1 / 8;
/** The dearest piece is looked for at so many of the stored boxes. */
const mostSamples = 64;

/** A version never changes, so its survey serves every run. */
const surveys = new WeakMap<Source, FragmentSurvey>();

/** What the fragments after the first would add to a piece, if each of them filled it. */
function mostAdded(source: Source): number {
  const { names, merged } = source.pinned.version;
  // One of the names is the schema's.
  const laterFragments = names.length - merged.length - 2;
  const tiles = Math.ceil(pieceBytes / (product(source.tile) * itemSize(source.dtype)));
  return laterFragments * (tiles * heldPerTile(source) + fragmentBytes);
}

/** The work of surveying those sources among some nodes whose fragments could matter to a run. Undefined if there are none. */
export function surveysNeeded(
  nodes: readonly Node[],
  run: LoweringContext,
): (() => Promise<void>) | undefined {
  const negligible = (run.usableBytes / run.workers) * negligibleShare;
  const sources = nodes
    .flatMap((node) => (node.kind === "stored" ? [node.source] : []))
    .filter((source) => !surveys.has(source) && mostAdded(source) > negligible);
  if (sources.length === 0) return undefined;
  return async () => {
    for (const source of sources) surveys.set(source, await surveyFragments(source));
  };
}

/** The most that libtiledb holds to read one box of the source. */
function bytesToRead(source: Source, boxes: readonly StoredBox[], read: Box): number {
  let bytes = 0;
  for (const { box, cells } of boxes) {
    const common = intersect(box, read);
    if (cellsIn(common) === 0) continue;
    if (source.dimensions) {
      bytes += cells * heldPerCell(source);
      continue;
    }
    const tiles = source.tile
      .map((_, axis) => tileRange(source, common, axis))
      .map(([first, last]) => last - first + 1);
    bytes += product(tiles) * heldPerTile(source);
    // Older fragments are hidden here.
    if (contains(box, read)) break;
  }
  return bytes;
}

/** The piece of a shape that holds the middle of a box, if pieces start on the tile in which `whole` starts. */
function pieceAround({ tile, tileOffset }: Source, whole: Box, shape: Shape, box: Box): Box {
  const start = shape.map((length, axis) => {
    const first = at(whole.start, axis);
    const origin =
      length < at(tile, axis) ? first : first - ((first + at(tileOffset, axis)) % at(tile, axis));
    const middle = Math.floor((at(box.start, axis) + stopOf(box, axis) - 1) / 2);
    return length >= at(whole.shape, axis) ? first : middle - ((middle - origin) % length);
  });
  return intersect({ start, shape }, whole);
}

/** What reading a feed takes, by the survey of its source. */
export interface FragmentCost {
  readonly source: Source;
  readonly fragmentCount: number;
  /** What the open array holds. */
  readonly openBytes: number;
  /** What libtiledb holds to read the dearest piece. */
  readonly readingBytes: number;
}

/** `extent` is the shape of a piece in the stage. Undefined if the feed's source has no survey. */
export function fragmentCostOf(feed: Feed, extent: Shape): FragmentCost | undefined {
  const source = sourceOf(feed);
  const survey = source && surveys.get(source);
  if (!source || !survey) return undefined;
  const whole = hullOf(feed, wholeBox(transformOf(feed).shape));
  const { shape } = hullOf(feed, wholeBox(extent));
  const boxes = survey.boxes.filter(({ box }) => cellsIn(intersect(box, whole)) > 0);
  const samples = boxes.filter((_, index) => index % Math.ceil(boxes.length / mostSamples) === 0);
  const pieces = samples.map(({ box }) => pieceAround(source, whole, shape, intersect(box, whole)));
  const distinct = new Map(pieces.map((piece) => [piece.start.join(), piece]));
  return {
    source,
    fragmentCount: survey.fragmentCount,
    openBytes: survey.fragmentCount * fragmentBytes,
    readingBytes: largest([...distinct.values()].map((piece) => bytesToRead(source, boxes, piece))),
  };
}

/** What the arrays that a pipeline reads hold while they are open. Each is open once, however many feeds read it. */
export function openBytesOf(costs: readonly FragmentCost[]): number {
  return sum([
    ...new Map(costs.map(({ source, openBytes }) => [source.pinned.identity, openBytes])).values(),
  ]);
}

/** How a user can make a read take less, if its fragments are much of the cause. */
export function fragmentRemedy(costs: readonly FragmentCost[], scratchBytes: number): string | undefined {
  const cause = costs.find(({ openBytes, readingBytes }) => openBytes + readingBytes > scratchBytes / 2);
  if (!cause || cause.fragmentCount < 2) return undefined;
  return `consolidate ${cause.source.pinned.location.uri}, which has ${formatCount(cause.fragmentCount, "fragment")}`;
}
