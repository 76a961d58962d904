// Chooses the values that are computed once and kept in blocks, rather than again by each pass that needs them.
// The choice decides how reductions round, so it does not depend on the memory limit: kept blocks spill like any others.
import { itemSize } from "../../core/dtypes.js";
import { getOrInsert, largest, lookUp, product, topologicalOrderInSteps } from "../../core/lists.js";
import { GiB, KiB } from "../../core/sizes.js";
import type { Steps } from "../../core/steps.js";
import type { Interner } from "../expr/interner.js";
import { baseOf, isFused, materialize, type Node, withInputs } from "../expr/nodes.js";
import { mostReads, readKeysOf } from "../expr/operands.js";
import { relativeTo, viewOfRanges } from "../expr/strided-ranges.js";
import { view } from "../expr/views.js";
import { chooseSharedReads } from "./shared-reads.js";
import { countUses, manyPasses, type Use } from "./uses.js";

/** The longest chain of maps in one program. */
const deepestProgram = 128;
/**
 * A value that a loop's later steps all need is kept once computing it takes this much work for each cell, where a map
 * counts as 1 and a read as 2. A smaller value is not worth a stage, and a larger one is likely to spill.
 */
const keptInLoops = { leastWork: 10, leastBytes: 256 * KiB, mostBytes: GiB };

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
  const idOf = (node: Node): number => interner.idOf(node);
  const shared = chooseSharedReads(unsettled, uses, idOf);

  const programs = new Map<Node, Program>();
  const programOf = (node: Node): Program =>
    getOrInsert(programs, node, () => {
      if (node.kind !== "map") return { depth: 0, reads: readKeysOf([node], idOf) };
      const parts = node.inputs.map(programOf);
      const depth = 1 + largest(parts.map((part) => part.depth));
      return { depth, reads: new Set(parts.flatMap(({ reads }) => [...reads])) };
    });

  const rebuilt = new Map<Node, Node>();
  const resultOf = (node: Node): Node => settled.get(node) ?? lookUp(rebuilt, node);
  const keep = (node: Node): Node => interner.intern(materialize(interner.intern(node)));
  function rebuild(original: Node): Node {
    const keptRanges = shared.boxes.get(baseOf(original));
    if (keptRanges && original.kind === "view")
      return interner.intern(view(resultOf(baseOf(original)), relativeTo(keptRanges, original.transform)));
    if (keptRanges) return keep(view(original, viewOfRanges(keptRanges)));
    const node = interner.intern(withInputs(original, original.inputs.map(resultOf)));
    const isKept =
      node.kind === "map"
        ? isWorthKeeping(node, programOf(node), lookUp(uses, original))
        : shared.views.has(original);
    return isKept ? keep(node) : node;
  }

  for (const original of unsettled) {
    const result = rebuild(original);
    rebuilt.set(original, result);
    if (!isFused(original)) settled.set(original, result);
    if (!isFused(result)) settled.set(result, result);
    yield;
  }
  return roots.map(resultOf);
}
