// Makes the nodes that change a dtype.
import { type DType, storageOf } from "../../core/dtypes.js";
import type { Node } from "./nodes.js";
import { mapNode } from "./ops.js";

/** The same bits as cells of another dtype, which must have the same size. */
export function reinterpret(node: Node, dtype: DType): Node {
  return node.dtype === dtype ? node : mapNode({ kind: "reinterpret" }, dtype, [node]);
}

/** Converts each cell as C does. A time counts as its int64 number of ticks, whatever its unit. */
export function castBits(node: Node, dtype: DType): Node {
  if (node.dtype === dtype) return node;
  const from = storageOf(node.dtype);
  const to = dtype === "bool" ? dtype : storageOf(dtype);
  return from === to ? reinterpret(node, dtype) : mapNode({ kind: "cast", from, to }, dtype, [node]);
}

/**
 * A node whose cells come from storage or from a user's function. Our loops take a boolean to be 0 or 1, and others may
 * give any byte, so `make` is asked for uint8 in place of bool.
 */
export function foreignCells(dtype: DType, make: (dtype: DType) => Node): Node {
  return castBits(make(dtype === "bool" ? "uint8" : dtype), dtype);
}
