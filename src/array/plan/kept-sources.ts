// Keeps in blocks the sources that many stages read, as the steps of a loop or many takes do, so that their tiles are
// decoded once. Whether a source is kept depends on the memory limit. So pipelines choose their pieces and regions as
// if they read the source, and only then take the blocks in its place, which changes no bit of any result.
import { boundingBox, type Box, cellsIn, contains, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { partsTouching } from "../../core/grid.js";
import { getOrInsert, product, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import type { Steps } from "../../core/steps.js";
import { cellsDecoded } from "../../core/storage.js";
import { baseOf, hasCells, type Node } from "../expr/nodes.js";
import { operandsOf, readKeyOf } from "../expr/operands.js";
import { rangesOfView } from "../expr/strided-ranges.js";
import { shareOfTiles } from "../expr/tile-ranges.js";
import { baseBox, boxTransform } from "../expr/transform.js";
import { transformOfNode, view } from "../expr/views.js";
import { inputBox } from "../run/descriptions.js";
import type { PipelineContext } from "./context.js";
import { type PipelineInput, transformOf, viewsWithin } from "./inputs.js";

/** A source is kept if its tiles would be decoded more often than this. Fresh memory costs about two plain reads. */
const mostDecodings = { plain: 3.5, costly: 2.5 };

/** Fewer bytes than this are quicker to decode again than to keep. */
const leastKeptBytes = 4 * MiB;

/** The kept sources of a run take up to this part of its memory. */
const shareOfMemory = 1 / 2;

/** What one stage reads of a source, and the part of that box's tiles which it decodes for that alone. */
interface SourceRead {
  readonly box: Box;
  readonly share: number;
}

/** The least part of a view's tiles that a stage decodes. A routine that looks cells up may need few of them. */
function shareDecoded(node: Node, input: Node, tileCount: number): number {
  const places =
    node.kind === "routine" && input === node.inputs[0] ? node.routine.placesLookedUp?.(node) : undefined;
  if (places === undefined) return 1;
  return Math.min(1, Math.max(places / tileCount, product(node.shape) / product(input.shape)));
}

/** For each source, the reads that some stages make of it. Each stage is a group of nodes. */
function* readsOfStages(
  stages: readonly (readonly Node[])[],
  idOf: (node: Node) => number,
): Steps<Map<Node, SourceRead[]>> {
  const reads = new Map<Node, SourceRead[]>();
  for (const nodes of stages) {
    const seen = new Set<string>();
    for (const node of nodes) {
      for (const input of node.inputs.filter(hasCells)) {
        for (const operand of operandsOf([input])) {
          const leaf = baseOf(operand);
          if (leaf.kind !== "source") continue;
          const key = `${readKeyOf(operand, idOf)};${operand.shape.join()}`;
          const transform = transformOfNode(operand);
          const box = baseBox(transform, wholeBox(operand.shape));
          const tileCount = cellsIn(partsTouching(leaf.source.tiles, box));
          const share = seen.has(key)
            ? 0
            : shareOfTiles(leaf.source, transform) * shareDecoded(node, input, tileCount);
          seen.add(key);
          getOrInsert(reads, leaf, () => []).push({ box, share });
        }
      }
      yield;
    }
  }
  return reads;
}

export class KeptSources {
  readonly #context: PipelineContext;
  readonly #kept = new Map<Node, { readonly box: Box; readonly stored: Node }>();
  #roomBytes: number;

  constructor(context: PipelineContext) {
    const { optimize, scheduler, usableBytes } = context.run;
    this.#context = context;
    // Between processes, blocks go through files or sockets, which is no quicker than reading the source.
    this.#roomBytes = optimize && scheduler !== "remote" ? usableBytes * shareOfMemory : 0;
  }

  /** Decides which of the sources that some stages read to keep. It must be called before those are planned. */
  *choose(stages: readonly (readonly Node[])[], idOf: (node: Node) => number): Steps<void> {
    if (stages.length < mostDecodings.costly && stages.every(([node]) => node?.kind !== "routine")) return;
    for (const [leaf, reads] of yield* readsOfStages(stages, idOf)) {
      // Blocks are row-major, so the cells of any other source would be transposed for each stage.
      if (leaf.kind !== "source" || this.#kept.has(leaf) || (leaf.source.cellOrder[0] ?? 0) !== 0) continue;
      const { source } = leaf;
      const box = reads.map((read) => read.box).reduce(boundingBox);
      const decodings =
        sum(reads.map((read) => read.share * cellsDecoded(source, read.box))) / cellsDecoded(source, box);
      const bytes = cellsIn(box) * itemSize(leaf.dtype);
      const isWorthIt = decodings > mostDecodings[source.isCostly ? "costly" : "plain"];
      if (!isWorthIt || bytes < leastKeptBytes || bytes > this.#roomBytes) continue;
      this.#roomBytes -= bytes;
      this.#kept.set(leaf, { box, stored: this.#context.readIntoBlocks(view(leaf, boxTransform(box))) });
    }
  }

  /** The same input, taken from the kept blocks of its source, if those have all that it needs. */
  substitute(input: PipelineInput): PipelineInput | undefined {
    const kept = this.#kept.get(input.leaf);
    if (!kept || !contains(kept.box, inputBox(input, wholeBox(transformOf(input).shape)))) return undefined;
    const views = viewsWithin(input, rangesOfView(boxTransform(kept.box)));
    return {
      leaf: kept.stored,
      itemSize: input.itemSize,
      views,
      blocks: this.#context.blocksOf(kept.stored),
    };
  }
}
