// How arrays in the calling thread's memory reach tasks. A small one is copied into the operation that reads it, while
// the plan's ration lasts. Any other is uploaded: a task on the calling thread copies it into a block, which the budget covers.
import { type Box, cellsIn, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { copyBox, denseLayout, type Layout, stridedBufferAt } from "../../core/layouts.js";
import { product } from "../../core/lists.js";
import { copyDense, stridedOver } from "../../core/ndarrays.js";
import { checkAttached } from "../../core/options.js";
import { KiB } from "../../core/sizes.js";
import type { PlanCopies } from "../../graph/plan-copies.js";
import { addTask, type Input, type LocalOperation } from "../../graph/task.js";
import { wholeCuts } from "../expr/cuts.js";
import type { MemoryNode, Node } from "../expr/nodes.js";
import { identity, viewStrides } from "../expr/transform.js";
import type { Supply } from "../run/descriptions.js";
import { type BlockSupply, boxByBox } from "./grids.js";
import { leafOf } from "./program.js";

const smallBytes = 64 * KiB;
/** An array this small takes less room in the plan than the task that would upload it. */
const tinyBytes = 256;

/** Cells in the calling thread's memory, and the box of a block that they fill. */
interface Part {
  readonly box: Box;
  readonly cells: Layout;
}

interface Upload {
  readonly box: Box;
  readonly itemSize: number;
  readonly parts: readonly Part[];
}

export const uploading = (name: string): LocalOperation => ({
  name,
  isUpload: true,
  perform(argument, _inputs, { blocks }) {
    const { box, itemSize: size, parts } = argument as Upload;
    const block = blocks.allocate(cellsIn(box) * size);
    for (const part of parts) copyBox(part.box, size, denseLayout(block.id, box), part.cells);
    return [{ value: undefined, blocks: [block] }];
  },
});

const uploadingArray = uploading("asarray");

export const addUpload = (operation: LocalOperation, upload: Upload): Input =>
  addTask(operation, upload, [], { scratch: 0, output: cellsIn(upload.box) * upload.itemSize });

/** Whether a node is an array in memory, or a view of one. */
export const isInMemory = (node: Node): boolean => leafOf(node).kind === "memory";

/** Where the cells of a node that is in memory lie, counting its first as position `start`. */
export function cellsOf(node: Node, start: readonly number[]): Layout {
  const { data, offset, stride, shape } = (leafOf(node) as MemoryNode).array;
  checkAttached("compute", "an array made with copy: false", data);
  const transform = node.kind === "view" ? node.transform : identity(shape);
  const whole = { memory: data, start: wholeBox(shape).start, offset, strides: stride };
  return {
    memory: data,
    start,
    offset: stridedBufferAt(whole, transform.origin)[1],
    strides: viewStrides(transform, stride),
  };
}

/** `copies` is absent for a pipeline that will not run, which then copies nothing. */
export function supplyFromMemory(
  leaf: MemoryNode,
  copies?: PlanCopies,
): { supply: Supply; blocks?: BlockSupply } {
  const whole = wholeBox(leaf.shape);
  const cells = cellsOf(leaf, whole.start);
  const size = itemSize(leaf.dtype);
  const bytes = product(leaf.shape) * size;
  const upload = (box: Box): Input =>
    addUpload(uploadingArray, { box, itemSize: size, parts: [{ box, cells }] });

  // Each task gets its box anew, since holding a second copy of the user's data gains nothing.
  if (bytes > smallBytes) return { supply: { kind: "blocks" }, blocks: boxByBox(upload) };
  if (!copies) return { supply: { kind: "inline", array: leaf.array } };
  if (bytes > tinyBytes && !copies.hasRoomForSmall(bytes)) {
    const shared = { cuts: wholeCuts(leaf.shape), inputs: [upload(whole)] };
    return {
      supply: { kind: "blocks" },
      blocks: { cuts: undefined, replacesInline: true, over: () => shared },
    };
  }
  copies.addOperand(bytes);
  // A copy, since sending a view would send the whole buffer behind it.
  const array = stridedOver(copyDense("compute", leaf.dtype, leaf.array), leaf.shape);
  return { supply: { kind: "inline", array } };
}
