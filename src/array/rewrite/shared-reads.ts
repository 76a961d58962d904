// Finds the sources whose tiles would be decoded many times for the sake of narrow views, such as columns, time series
// or the margins of a pad, and chooses what to keep of them so that they are decoded once.
import { wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { at, getOrInsert, lookUp, product, sum } from "../../core/lists.js";
import { GiB, MiB } from "../../core/sizes.js";
import { cellsDecoded, type Source } from "../../core/storage.js";
import type { Node, ViewNode } from "../expr/nodes.js";
import { readKeyOf } from "../expr/operands.js";
import { type StridedRange, viewOfRanges } from "../expr/strided-ranges.js";
import { rangesToRead, shareOfTiles } from "../expr/tile-ranges.js";
import { baseBox, identity, type Transform } from "../expr/transform.js";
import type { Use } from "./uses.js";

/** Tiles may be decoded this many times for narrow views before anything is kept. */
const mostDecodings = 2;
/** A view is narrow if its tiles have this many times its cells. */
const narrowWaste = 3;
/** Fewer tiles than this are quicker to decode again than to keep, and a box of more is likely to spill. */
const tileBytes = { least: 4 * MiB, mostInKeptBox: GiB };

/** A larger box is kept even so, up to this size, if spilling it would cost much less than decoding it this often. */
const worthSpilling = { decodings: 8, mostBytes: 32 * GiB };

export interface SharedReads {
  /** Views to keep, each by itself. The planner has those that share their tiles read in one pass. */
  readonly views: Set<Node>;
  /** For some source nodes, the ranges to keep, of which all their views are then taken. */
  readonly boxes: Map<Node, StridedRange[]>;
}

/** The cells of the tiles that a view shows some of. A step that is longer than a tile passes over tiles. */
function cellsDecodedBy(source: Source, transform: Transform): number {
  return (
    cellsDecoded(source, baseBox(transform, wholeBox(transform.shape))) * shareOfTiles(source, transform)
  );
}

/** Views of one shape in the same tiles, which one pass could read together. */
interface Neighbours {
  readonly views: readonly ViewNode[];
  readonly decodedCells: number;
  readonly passCount: number;
}

function narrowNeighbours(
  source: Source,
  views: readonly ViewNode[],
  uses: ReadonlyMap<Node, Use>,
  idOf: (node: Node) => number,
): Neighbours[] {
  const groups = new Map<string, ViewNode[]>();
  for (const view of views) {
    if (cellsDecodedBy(source, view.transform) >= narrowWaste * product(view.shape))
      getOrInsert(groups, `${readKeyOf(view, idOf)};${view.shape.join()}`, () => []).push(view);
  }
  return [...groups.values()].map((group) => ({
    views: group,
    decodedCells: cellsDecodedBy(source, at(group, 0).transform),
    passCount: new Set(group.flatMap((view) => [...lookUp(uses, view).passes])).size,
  }));
}

/** @param uses How each of the nodes is used. */
export function chooseSharedReads(
  nodes: readonly Node[],
  uses: ReadonlyMap<Node, Use>,
  idOf: (node: Node) => number,
): SharedReads {
  const viewsOfSources = new Map<Node, ViewNode[]>();
  for (const node of nodes) {
    if (node.kind === "view" && node.inputs[0].kind === "source")
      getOrInsert(viewsOfSources, node.inputs[0], () => []).push(node);
  }

  const shared: SharedReads = { views: new Set(), boxes: new Map() };
  for (const [node, views] of viewsOfSources) {
    const passCount = sum(views.map((view) => lookUp(uses, view).passes.size));
    if (node.kind !== "source" || passCount <= mostDecodings) continue;
    const { source } = node;
    const bytesOf = (cells: number): number => cells * itemSize(source.dtype);
    const groups = narrowNeighbours(source, views, uses, idOf);
    const kept = new Set(
      groups.filter(
        ({ passCount, decodedCells }) =>
          passCount > mostDecodings && bytesOf(decodedCells) >= tileBytes.least,
      ),
    );
    const decodedCells = sum(
      groups.map((group) => group.decodedCells * (kept.has(group) ? 1 : group.passCount)),
    );

    const transforms = views.map(({ transform }) => transform);
    if (lookUp(uses, node).consumers > views.length) transforms.push(identity(node.shape));
    const ranges = rangesToRead(source, transforms);
    const boxCells = cellsDecodedBy(source, viewOfRanges(ranges));
    const decodings = decodedCells / boxCells;
    const mostBytes =
      decodings >= worthSpilling.decodings ? worthSpilling.mostBytes : tileBytes.mostInKeptBox;
    const isAffordable = bytesOf(boxCells) >= tileBytes.least && bytesOf(boxCells) <= mostBytes;
    if (isAffordable && decodings > mostDecodings) shared.boxes.set(node, ranges);
    else for (const view of [...kept].flatMap((group) => group.views)) shared.views.add(view);
  }
  return shared;
}
