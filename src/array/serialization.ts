// A lazy array that a function captures, takes or returns travels as its expression.
import { readBlockBox } from "../core/blocks.js";
import { wholeBox } from "../core/boxes.js";
import { itemSize } from "../core/dtypes.js";
import { denseLayout } from "../core/layouts.js";
import { at, lookUp, product, topologicalOrder } from "../core/lists.js";
import { allocateData, checkHoldable, stridedOver } from "../core/ndarrays.js";
import type { Lazy } from "../graph/lazy.js";
import { storedBehind } from "../scheduler/local/stored-result.js";
import { Unsendable } from "../scheduler/serialization/pack.js";
import { nextSerial } from "./api/delayed-blocks.js";
import type { Chunking } from "./chunking.js";
import { boxesOf } from "./expr/cuts.js";
import { inputsOf, type Node, type PersistedNode } from "./expr/nodes.js";
import { chunkingOf, expressionOf, LazyArray } from "./lazy-array.js";

/** The nodes in a flat list, since an expression may be deeper than any nesting that can travel. */
interface FlatArray {
  readonly nodes: readonly (Omit<Node, "inputs"> & { readonly inputs: readonly number[] })[];
  readonly chunking: Chunking;
}

/** Blocks belong to the thread that persisted them, so their cells go instead. */
function inMemory(node: PersistedNode): Node {
  const { shape, dtype, store } = node;
  const operation = "sending a persisted array";
  if (store.handles.some(({ remote }) => remote))
    throw new Unsendable("an array that is persisted on a cluster (pass it as an argument)");
  checkHoldable(operation, node);
  const data = allocateData(operation, dtype, product(shape));
  for (const [index, box] of [...boxesOf(store.cuts)].entries()) {
    const block = at(storedBehind(operation, at(store.handles, index)).result.blocks, 0);
    readBlockBox(block, box, box, itemSize(dtype), denseLayout(data, wholeBox(shape)));
  }
  return { kind: "memory", shape, dtype, inputs: [], array: stridedOver(data, shape) };
}

export function flattenArray(array: LazyArray): FlatArray {
  const order = topologicalOrder([expressionOf(array)], inputsOf);
  const places = new Map(order.map((node, place) => [node, place]));
  const nodes = order.map((node) => ({
    ...(node.kind === "persisted" ? inMemory(node) : node),
    inputs: node.inputs.map((input) => lookUp(places, input)),
  }));
  return { nodes, chunking: chunkingOf(array) };
}

export function delayedInside(array: LazyArray): Lazy[] {
  return topologicalOrder([expressionOf(array)], inputsOf).flatMap((node) =>
    node.kind === "delayed" ? node.value : [],
  );
}

export function reviveArray({ nodes, chunking }: FlatArray): LazyArray {
  const made: Node[] = [];
  for (const node of nodes) {
    made.push({
      ...node,
      inputs: node.inputs.map((place) => at(made, place)),
      ...(node.kind === "delayed" && { serial: nextSerial() }),
    } as Node);
  }
  return new LazyArray(at(made, made.length - 1), chunking);
}
