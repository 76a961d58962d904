// How arrays in the calling thread's memory reach tasks. A small one is copied into the operation that reads it, while
// the plan has room. Any other is uploaded: a task on the calling thread copies it into a block, which the budget
// covers.
import { type Box, cellsIn, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { copyBox, denseLayout, type Layout, layoutOfArray, stridedBufferAt } from "../../core/layouts.js";
import { product } from "../../core/lists.js";
import { copyDense, stridedOver } from "../../core/ndarrays.js";
import { checkAttached } from "../../core/options.js";
import { KiB } from "../../core/sizes.js";
import type { PlanCopies } from "../../graph/plan-copies.js";
import { addTask, type Input, type LocalOperation } from "../../graph/task.js";
import { baseOf, type MemoryNode, type Node } from "../expr/nodes.js";
import { viewStrides } from "../expr/transform.js";
import { transformOfNode } from "../expr/views.js";
import { resultOf } from "../run/stage-task.js";
import { blockPerBox, singleBlock } from "./block-array.js";
import type { InputCells } from "./inputs.js";

/** The largest array that is copied into the plan. */
const smallBytes = 64 * KiB;
/** An array this small is always copied, since it takes less room in the plan than the task that would upload it. */
const tinyBytes = 256;

/** The argument of a task that uploads one block. */
interface Upload {
  readonly box: Box;
  readonly itemSize: number;
  /** Cells in the calling thread's memory, and the box of the block that each lot fills. */
  readonly parts: readonly { readonly box: Box; readonly cells: Layout }[];
}

export const uploadOperation = (name: string): LocalOperation => ({
  name,
  isUpload: true,
  perform(argument, _inputs, { blocks }) {
    const { box, itemSize: size, parts } = argument as Upload;
    const block = blocks.allocate(cellsIn(box) * size);
    for (const part of parts) copyBox(part.box, size, denseLayout(block.id, box), part.cells);
    return [resultOf(block)];
  },
});

const arrayUpload = uploadOperation("asarray");

export const addUpload = (operation: LocalOperation, upload: Upload): Input =>
  addTask(operation, upload, [], { scratch: 0, output: cellsIn(upload.box) * upload.itemSize });

/** Whether a node is an array in memory, or a view of one. */
export const isInMemory = (node: Node): boolean => baseOf(node).kind === "memory";

/** Where the cells of a node that `isInMemory` lie, if its first cell is counted as position `start`. */
export function layoutInMemory(node: Node, start: readonly number[]): Layout {
  const { array } = baseOf(node) as MemoryNode;
  checkAttached("compute", "an array made with copy: false", array.data);
  const transform = transformOfNode(node);
  const [, offset] = stridedBufferAt(layoutOfArray(array), transform.origin);
  return { memory: array.data, start, offset, strides: viewStrides(transform, array.stride) };
}

/** How a pipeline gets the cells of an array in memory. `copies` is absent for a dry plan. */
export function cellsFromMemory(leaf: MemoryNode, copies?: PlanCopies): InputCells {
  const whole = wholeBox(leaf.shape);
  const cells = layoutInMemory(leaf, whole.start);
  const size = itemSize(leaf.dtype);
  const bytes = product(leaf.shape) * size;
  const upload = (box: Box): Input =>
    addUpload(arrayUpload, { box, itemSize: size, parts: [{ box, cells }] });

  // Each task gets its box anew, since holding a second copy of the user's data gains nothing.
  if (bytes > smallBytes) return { blocks: blockPerBox(upload) };
  if (!copies) return { inline: leaf.array };
  if (bytes > tinyBytes && !copies.hasRoomForSmall(bytes)) {
    const shared = singleBlock(whole, upload(whole));
    return { blocks: { grid: undefined, replacesInline: true, blocksUnder: () => shared } };
  }
  copies.addOperand(bytes);
  // The array is copied, since sending a view of a buffer would send the whole buffer.
  return { inline: stridedOver(copyDense("compute", leaf.dtype, leaf.array), leaf.shape) };
}
