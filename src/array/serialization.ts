// A lazy array that a user's function captures, takes or returns is serialised as its expression.
import { readBlockBox } from "../core/blocks.js";
import { wholeBox } from "../core/boxes.js";
import { itemSize } from "../core/dtypes.js";
import { boxesOf, type Grid } from "../core/grid.js";
import { denseLayout } from "../core/layouts.js";
import { at, lookUp, product, topologicalOrder } from "../core/lists.js";
import { allocateData, checkHoldable, stridedOver } from "../core/ndarrays.js";
import { deserializeSource, type SerializedStorage, type StorageFormats } from "../core/storage.js";
import type { Lazy } from "../graph/lazy.js";
import { Unsendable } from "../scheduler/serialization/serialize.js";
import { storedResultOf } from "../scheduler/shared/stored-result.js";
import { inputsOf, type MemoryNode, nextSerial, type Node, type PersistedNode } from "./expr/nodes.js";
import { chunkGridOf, expressionOf, LazyArray } from "./lazy-array.js";
import { routineNamed } from "./routines/registry.js";

/** A node as plain data. Its inputs are places in a list, its routine is a name, and its source is serialised. */
type SerializedNode = Omit<Node, "inputs"> & {
  readonly inputs: readonly number[];
  readonly routine?: string;
  readonly source?: SerializedStorage;
};

/** The nodes are in a flat list, since an expression may be deeper than any nesting that can be serialised. */
interface SerializedArray {
  readonly nodes: readonly SerializedNode[];
  readonly chunking: Grid;
}

/**
 * A copy of a persisted array's cells. Its blocks cannot be sent, since they belong to the thread that persisted them.
 */
function copyToMemory(node: PersistedNode): MemoryNode {
  const { shape, dtype, store } = node;
  const operation = "sending a persisted array";
  if (store.blocks.some(({ remote }) => remote))
    throw new Unsendable("an array that is persisted on a cluster (pass it as an argument)");
  checkHoldable(operation, node);
  const data = allocateData(operation, dtype, product(shape));
  for (const [index, box] of [...boxesOf(store.grid)].entries()) {
    const block = at(storedResultOf(operation, at(store.blocks, index)).result.blocks, 0);
    readBlockBox(block, box, box, itemSize(dtype), denseLayout(data, wholeBox(shape)));
  }
  return { kind: "memory", shape, dtype, inputs: [], array: stridedOver(data, shape) };
}

function serializeNode(node: Node, inputs: readonly number[]): SerializedNode {
  if (node.kind === "persisted") return { ...copyToMemory(node), inputs };
  if (node.kind === "routine") return { ...node, inputs, routine: node.routine.name };
  if (node.kind === "source") return { ...node, inputs, source: node.source.serialize() };
  return { ...node, inputs };
}

export function serializeArray(array: LazyArray): SerializedArray {
  const order = topologicalOrder([expressionOf(array)], inputsOf);
  const places = new Map(order.map((node, place) => [node, place]));
  const placeOf = (node: Node): number => lookUp(places, node);
  return {
    nodes: order.map((node) => serializeNode(node, node.inputs.map(placeOf))),
    chunking: chunkGridOf(array),
  };
}

export function deserializeArray({ nodes, chunking }: SerializedArray, formats: StorageFormats): LazyArray {
  const made: Node[] = [];
  for (const node of nodes) {
    made.push({
      ...node,
      inputs: node.inputs.map((place) => at(made, place)),
      ...(node.routine !== undefined && { routine: routineNamed(node.routine) }),
      ...(node.source && { source: deserializeSource(formats, node.source) }),
      ...(node.kind === "delayed" && { serial: nextSerial() }),
    } as Node);
  }
  return new LazyArray(at(made, made.length - 1), chunking);
}

/** The delayed values that an array's expression holds. */
export function delayedInside(array: LazyArray): Lazy[] {
  return topologicalOrder([expressionOf(array)], inputsOf).flatMap((node) =>
    node.kind === "delayed" ? node.value : [],
  );
}
