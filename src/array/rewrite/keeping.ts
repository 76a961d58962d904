// Chooses the values that are computed once and kept in blocks, rather than again by each pass that needs them.
// The choice decides how reductions round, so it does not depend on the memory limit: kept blocks spill like any others.
import { wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { regularSize } from "../../core/grid.js";
import { at, getOrInsert, largest, lookUp, product, topologicalOrderInSteps } from "../../core/lists.js";
import { GiB, KiB, MiB } from "../../core/sizes.js";
import type { Steps } from "../../core/steps.js";
import { cellsDecoded, type Source } from "../../core/storage.js";
import type { Interner } from "../expr/interner.js";
import { baseOf, isFused, materialize, type Node, withInputs } from "../expr/nodes.js";
import { mostReads, readKeyOf, takesBuffer } from "../expr/operands.js";
import { baseBox, type Transform } from "../expr/transform.js";
import { countUses, manyPasses, type Use } from "./uses.js";

/** The longest chain of maps in one program. */
const deepestProgram = 128;
/**
 * A value that a loop's later steps all need is kept once computing it takes this much work for each cell, where a map
 * counts as 1 and a read as 2. A smaller value is not worth a stage, and a larger one is likely to spill.
 */
const keptInLoops = { leastWork: 10, leastBytes: 256 * KiB, mostBytes: GiB };
/** Narrow views are kept if more than this many passes would decode their tiles. */
const mostPassesOverTiles = 2;
/** A view is narrow if its tiles have this many times its cells, and at least so many bytes. */
const narrow = { waste: 4, leastTileBytes: 4 * MiB };

/** The cells of the tiles that a view shows some of. A step that is longer than a tile passes over tiles. */
function cellsDecodedBy(source: Source, transform: Transform): number {
  const shares = transform.axes.map((axis, place) => {
    const step = Math.abs(at(transform.steps, place));
    return step === 0 ? 1 : Math.min(1, regularSize(at(source.tiles, axis)) / step);
  });
  return cellsDecoded(source, baseBox(transform, wholeBox(transform.shape))) * product(shares);
}

/**
 * The narrow views of sources, such as columns or time series, whose tiles several passes would decode. Once they are
 * kept, the planner has those that share their tiles read in one pass.
 */
function narrowViewsToKeep(
  nodes: readonly Node[],
  uses: ReadonlyMap<Node, Use>,
  interner: Interner,
): Set<Node> {
  const neighbours = new Map<string, Node[]>();
  for (const node of nodes) {
    const leaf = baseOf(node);
    if (node.kind !== "view" || leaf.kind !== "source") continue;
    const decoded = cellsDecodedBy(leaf.source, node.transform);
    const isNarrow =
      decoded >= narrow.waste * product(node.shape) &&
      decoded * itemSize(node.dtype) >= narrow.leastTileBytes;
    const key = `${readKeyOf(node, (input) => interner.idOf(input))};${node.shape.join()}`;
    if (isNarrow) getOrInsert(neighbours, key, () => []).push(node);
  }
  const passCount = (views: readonly Node[]): number =>
    new Set(views.flatMap((view) => [...lookUp(uses, view).passes])).size;
  return new Set([...neighbours.values()].filter((views) => passCount(views) > mostPassesOverTiles).flat());
}

/** The program that computes a map: its longest chain of maps, and a key for each of its reads. */
interface Program {
  readonly depth: number;
  readonly reads: ReadonlySet<string>;
}

function isWorthKeeping(node: Node, { depth, reads }: Program, { passes, consumers }: Use): boolean {
  if (depth >= deepestProgram || reads.size >= mostReads) return true;
  const bytes = product(node.shape) * itemSize(node.dtype);
  return (
    passes.size >= manyPasses &&
    consumers > 1 &&
    depth + 2 * reads.size >= keptInLoops.leastWork &&
    bytes >= keptInLoops.leastBytes &&
    bytes <= keptInLoops.mostBytes
  );
}

/**
 * Equivalent roots, in which the values to keep are materialised.
 * @param settled What each stage of the run's earlier rounds became, to which this round's are added. A stage stays as
 * it was, so that a later round gets the same bits from it.
 */
export function* keepValues(
  roots: readonly Node[],
  interner: Interner,
  settled: Map<Node, Node>,
): Steps<Node[]> {
  const nodes = yield* topologicalOrderInSteps(roots, (node) => (settled.has(node) ? [] : node.inputs));
  const unsettled = nodes.filter((node) => !settled.has(node));
  const uses = yield* countUses(roots, unsettled);
  const keptViews = narrowViewsToKeep(unsettled, uses, interner);

  const programs = new Map<Node, Program>();
  const programOf = (node: Node): Program =>
    getOrInsert(programs, node, () => {
      if (node.kind !== "map")
        return {
          depth: 0,
          reads: new Set(takesBuffer(node) ? [readKeyOf(node, (leaf) => interner.idOf(leaf))] : []),
        };
      const parts = node.inputs.map(programOf);
      const depth = 1 + largest(parts.map((part) => part.depth));
      return { depth, reads: new Set(parts.flatMap(({ reads }) => [...reads])) };
    });

  const rebuilt = new Map<Node, Node>();
  const resultOf = (node: Node): Node => settled.get(node) ?? lookUp(rebuilt, node);
  for (const original of unsettled) {
    const node = interner.intern(withInputs(original, original.inputs.map(resultOf)));
    const isKept =
      node.kind === "map"
        ? isWorthKeeping(node, programOf(node), lookUp(uses, original))
        : keptViews.has(original);
    const result = isKept ? interner.intern(materialize(node)) : node;
    rebuilt.set(original, result);
    if (!isFused(original)) settled.set(original, result);
    if (!isFused(result)) settled.set(result, result);
    yield;
  }
  return roots.map(resultOf);
}
