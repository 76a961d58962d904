// Turns a reduction of a few neighbouring cells into elementwise arithmetic on slices. The brightest channel of an
// image, `x.max({ axis: 2 })`, becomes `maximum(maximum(x[:, :, 0], x[:, :, 1]), x[:, :, 2])`. That runs along the long
// axes, keeps no states, and fuses with whatever follows.
import { isFloat } from "../../core/dtypes.js";
import { at, getOrInsert, lookUp, product, topologicalOrderInSteps } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import { castBits } from "../expr/casts.js";
import { constantLike } from "../expr/constants.js";
import { hasFewTerms, termsOf } from "../expr/few-terms.js";
import type { Interner } from "../expr/interner.js";
import { baseOf, inputsOf, materialize, type Node, type ReduceNode } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import type { ReducerName } from "../expr/reductions.js";
import { mostEvaluationsPerCell } from "./rules.js";
import { countUses } from "./uses.js";

/** The sum starts from 0, as the reducer's does, and so is never -0. */
const total = (terms: readonly Node[]): Node =>
  terms.reduce((sum, term) => ops.add(sum, term), constantLike(at(terms, 0), 0));

function deviations(terms: readonly Node[]): Node {
  const mean = ops.divide(total(terms), terms.length);
  return total(terms.map((term) => ops.square(ops.subtract(term, mean))));
}

/** The place of the first term that is the extreme one. A NaN is more extreme than any number. */
function placeOfExtreme(terms: readonly Node[], extreme: (terms: readonly Node[]) => Node): Node {
  const best = extreme(terms);
  const isBest = (term: Node): Node =>
    isFloat(term.dtype) ? ops.or(ops.equal(term, best), ops.isnan(term)) : ops.equal(term, best);
  const last = constantLike(best, terms.length - 1, "uint8");
  return castBits(
    terms.slice(0, -1).reduceRight((later, term, place) => ops.where(isBest(term), place, later), last),
    "int64",
  );
}

const lowest = (terms: readonly Node[]): Node => terms.reduce((least, term) => ops.minimum(least, term));
const highest = (terms: readonly Node[]): Node => terms.reduce((most, term) => ops.maximum(most, term));

const formulas: Partial<Record<ReducerName, (terms: readonly Node[]) => Node>> = {
  sum: total,
  prod: (terms) => terms.reduce((all, term) => ops.multiply(all, term)),
  min: lowest,
  max: highest,
  argmin: (terms) => placeOfExtreme(terms, lowest),
  argmax: (terms) => placeOfExtreme(terms, highest),
  deviations,
};

function isShortReduction(node: Node): boolean {
  if (node.kind !== "reduce" || !formulas[node.reducer.name]) return false;
  const places = node.inputs[1];
  return (!places || baseOf(places).kind === "positions") && hasFewTerms(at(node.inputs, 0), node.axes);
}

const asArithmetic = ({ inputs, axes, reducer }: ReduceNode): Node =>
  formulas[reducer.name]?.(termsOf(at(inputs, 0), axes)) as Node;

/**
 * Equivalent roots without short reductions, or undefined if there are none. Views must have been pushed down, and
 * must be pushed down again.
 * @param settled What the reductions of the run's earlier rounds became, to which this round's are added.
 */
export function* expandShortReductions(
  roots: readonly Node[],
  interner: Interner,
  settled: Map<Node, Node>,
): Steps<Node[] | undefined> {
  const nodes = yield* topologicalOrderInSteps(roots, inputsOf);
  const short = new Set(nodes.filter((node) => isShortReduction(node) && settled.get(node) !== node));
  if (short.size === 0) return undefined;
  const uses = yield* countUses(roots, nodes);
  const expanded = yield* interner.rebuild(roots, (node, original) => {
    if (!short.has(original)) return node;
    return getOrInsert(settled, original, () => {
      const { passes, shownCells } = lookUp(uses, original);
      const arithmetic = asArithmetic(node as ReduceNode);
      const isNeededAgain = passes.size > 1 || shownCells > mostEvaluationsPerCell * product(node.shape);
      return isNeededAgain ? materialize(arithmetic) : arithmetic;
    });
  });
  return yield* interner.rebuild(expanded);
}
