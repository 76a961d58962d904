// The cells that a mask picks, whose number is known only once the mask has been computed.
import { afterComputing } from "../../deferred/array-function.js";
import { emptyNode } from "../../expr/constants.js";
import { hasCells, type Node, unknownLength } from "../../expr/nodes.js";
import { type LazyArray, nodeOf } from "../../lazy-array.js";
import { segmentCounts, selectByMask } from "../../routines/select.js";
import { chunked } from "../support/results.js";

const selectOnceCounted = afterComputing("select (counted)", (counts, values: LazyArray, mask: LazyArray) =>
  chunked(selectByMask(nodeOf(values), nodeOf(mask), Array.from(counts as ArrayLike<unknown>, Number))),
);

/** The cells of `values` where a mask of the same shape is true, along one axis of unknown length. */
export function whereTrue(values: Node, mask: Node): LazyArray {
  if (!hasCells(mask)) return chunked(emptyNode(values.dtype, [0]));
  const result = { shape: [unknownLength], dtype: values.dtype };
  return selectOnceCounted(result, chunked(segmentCounts(mask)), chunked(values), chunked(mask));
}
