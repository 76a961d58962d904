// Sums of products over labelled axes, of which every matrix product is a case.
//
// A matrix product is the contraction of the terms [row, depth] and [depth, column] to the output [row, column].
import { type DType, kindOfDType } from "../../../core/dtypes.js";
import { at, lookUp, maxBy, omit, pick, product, range } from "../../../core/lists.js";
import { formatShape } from "../../../core/sizes.js";
import { unlessEqual } from "../../deferred/length-conflicts.js";
import { castBits } from "../../expr/casts.js";
import { positions } from "../../expr/constants.js";
import type { Node } from "../../expr/nodes.js";
import { ops } from "../../expr/ops.js";
import { noAxis } from "../../expr/transform.js";
import { broadcast, pickAxes } from "../../expr/views.js";
import { gather } from "../../routines/gather.js";
import { matmulNodes } from "../../routines/matmul.js";
import { shapeError } from "../support/axes.js";
import { castToCommon, refuseTimes } from "../support/casting.js";
import { overAxes } from "./reducing.js";
import { reduceNode } from "./reductions.js";

export type Label = string | number;

/** A node whose axes have labels. Axes that share a label go together. */
export interface Term {
  readonly node: Node;
  /** A label for each axis. */
  readonly labels: readonly Label[];
}

/** Labels for axes that pair up from the last, as in broadcasting. */
export const batchLabels = (count: number): number[] => range(count).map((axis) => axis - count);

/** The term's axes in the order of `labels`, with length 1 for those that it lacks. */
const arranged = ({ node, labels }: Term, wanted: readonly Label[]): Node =>
  pickAxes(
    node,
    wanted.map((label) => labels.indexOf(label)),
  );

/** The cells whose positions agree on the axes that share a label. */
export function diagonalOf({ node, labels }: Term): Term {
  const distinct = [...new Set(labels)];
  if (distinct.length === labels.length) return { node, labels };
  const shape = distinct.map((label) => at(node.shape, labels.indexOf(label)));
  const isRepeated = (label: Label): boolean => labels.indexOf(label) !== labels.lastIndexOf(label);
  const along = (axis: number): Node =>
    positions(
      shape.map((length, own) => (own === axis ? length : 1)),
      [axis],
    );
  const follows = labels.map((label) => (isRepeated(label) ? noAxis : distinct.indexOf(label)));
  return {
    node: gather(
      node,
      shape,
      follows,
      labels.filter(isRepeated).map((label) => along(distinct.indexOf(label))),
    ),
    labels: distinct,
  };
}

/** The term summed over its axes whose labels are not wanted. */
function summed({ node, labels }: Term, wanted: readonly Label[]): Term {
  const axes = range(labels.length).filter((axis) => !wanted.includes(at(labels, axis)));
  if (axes.length === 0) return { node, labels };
  const total = reduceNode("sum", overAxes("sum", axes), node, { dtype: node.dtype });
  return { node: pickAxes(total, omit(range(labels.length), axes)), labels: omit(labels, axes) };
}

/** The dtype in which the matmul routine multiplies cells of a dtype. Integers wrap in int64 to the same low bits. */
function productDType(dtype: DType): DType {
  switch (kindOfDType(dtype)) {
    case "float":
      return dtype;
    case "bool":
    case "signed":
    case "unsigned":
    case "datetime":
    case "timedelta":
      return "int64";
  }
}

/** The product of two terms, summed over the labels that are not wanted. */
function multiplyTerms(
  first: Term,
  second: Term,
  wanted: readonly Label[],
  lengthOf: (label: Label) => number,
): Term {
  const left = summed(first, [...wanted, ...second.labels]);
  const right = summed(second, [...wanted, ...first.labels]);
  const shared = left.labels.filter((label) => right.labels.includes(label));
  const batch = shared.filter((label) => wanted.includes(label));
  const depth = shared.filter((label) => !wanted.includes(label));
  const own = ({ labels }: Term): Label[] => labels.filter((label) => !shared.includes(label));
  const rows = own(left);
  const columns = own(right);
  const { dtype } = left.node;
  // Without both a depth and some breadth, a fused loop does better than BLAS.
  if (depth.length === 0 || rows.length + columns.length === 0) {
    const labels = [...left.labels, ...columns];
    const factors = [left, right].map((term) => broadcast(arranged(term, labels), labels.map(lengthOf)));
    return summed({ node: ops.multiply(...factors), labels }, wanted);
  }
  const widened = (term: Term, order: readonly Label[]): Node =>
    castBits(arranged(term, order), productDType(dtype));
  const node = matmulNodes(
    widened(left, [...batch, ...rows, ...depth]),
    widened(right, [...batch, ...depth, ...columns]),
    batch.length,
    depth.length,
  );
  return { node: castBits(node, dtype), labels: [...batch, ...rows, ...columns] };
}

/** The length of the axes that have each label, which must agree or be 1. */
function lengthsOfLabels(operation: string, terms: readonly Term[]): Map<Label, number> {
  const lengths = new Map<Label, number>();
  for (const { node, labels } of terms) {
    for (const [axis, label] of labels.entries()) {
      const length = at(node.shape, axis);
      const known = lengths.get(label) ?? 1;
      // A label that an array repeats takes a diagonal, which does not broadcast.
      const wanted = labels.indexOf(label) < axis ? at(node.shape, labels.indexOf(label)) : known;
      const broadcasts = labels.indexOf(label) === axis && (known === 1 || length === 1);
      if (length !== wanted && !broadcasts) {
        const shapes = terms.map((term) => term.node.shape);
        throw unlessEqual(
          [[length, wanted]],
          shapeError(
            operation,
            `the axes of ${shapes.map(formatShape).join(" and ")} that go together differ in length`,
            shapes,
          ),
        );
      }
      lengths.set(label, length === 1 ? known : length);
    }
  }
  return lengths;
}

/** Multiplies the terms, and sums over the labels that are not in `output`. An axis of length 1 is broadcast. */
export function contract(operation: string, given: readonly Term[], output: readonly Label[]): Node {
  for (const { node } of given) refuseTimes(operation, node);
  const lengths = lengthsOfLabels(operation, given);
  const lengthOf = (label: Label): number => lookUp(lengths, label);
  const nodes = castToCommon(
    operation,
    given.map(({ node }) => node),
  );
  let terms = given.map(({ labels }, place) => {
    const long = range(labels.length).filter((axis) => at(nodes, place).shape[axis] !== 1);
    return diagonalOf({ node: pickAxes(at(nodes, place), long), labels: pick(labels, long) });
  });
  while (terms.length > 1) {
    const left = terms;
    const wantedBeside = (pair: readonly number[]): Label[] => [
      ...output,
      ...omit(left, pair).flatMap(({ labels }) => labels),
    ];
    const sizeOf = (pair: readonly number[]): number => {
      const labels = new Set(pick(left, pair).flatMap((term) => term.labels));
      return product([...new Set(wantedBeside(pair))].filter((label) => labels.has(label)).map(lengthOf));
    };
    // The pair with the smallest product goes first.
    const pair =
      maxBy(
        range(left.length).flatMap((second) => range(second).map((first) => [first, second])),
        (own) => -sizeOf(own),
      ) ?? [];
    terms = [
      ...omit(left, pair),
      multiplyTerms(at(left, at(pair, 0)), at(left, at(pair, 1)), wantedBeside(pair), lengthOf),
    ];
  }
  return arranged(summed(at(terms, 0), output), output);
}
