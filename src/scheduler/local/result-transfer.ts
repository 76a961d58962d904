// Converts results to and from the form in which they pass between processes.
import { writeFileBlock } from "../../core/block-files.js";
import { type Block, type BlockScope, isPooled, readBlock } from "../../core/blocks.js";
import { noteGarbage } from "../../core/garbage.js";
import { KiB } from "../../core/sizes.js";
import type { TaskResult } from "../../graph/task.js";
import { allocateFileBlock } from "../shared/spill-file.js";
import type { FreeExtents } from "./extents.js";
import type { SentResult } from "./protocol.js";

/** A block up to this size is quicker to copy into a message than to pass by file. */
const largestInlineBytes = 32 * KiB;
/** A block in a message leaves two copies for the garbage collector: its array, and the message's own bytes. */
const copiesPerMessage = 2;

/** Whether a block must go to file before another process can have it. */
export const needsFile = (block: Block): boolean => isPooled(block) && block.bytes > largestInlineBytes;

/** Prepares a result for another process. Without `file`, its large blocks must be on file already. */
export function sendResult(result: TaskResult, file?: { path: string; freeSpace: FreeExtents }): SentResult {
  if (result.blocks.length === 0) return result;
  const blocks = result.blocks.map((block) => {
    if (!isPooled(block)) return block;
    if (file && needsFile(block)) {
      const fileBlock = allocateFileBlock(file.path, file.freeSpace, block.bytes);
      writeFileBlock(fileBlock, block.id);
      return fileBlock;
    }
    const bytes = new Uint8Array(block.bytes);
    readBlock(block, bytes);
    noteGarbage(copiesPerMessage * block.bytes);
    return bytes;
  });
  return { ...result, blocks };
}

/** Copies the blocks that came in a message into `scope`. */
export function receiveResult(result: SentResult, scope: BlockScope): TaskResult {
  const blocks = result.blocks.map((block) => {
    if (!ArrayBuffer.isView(block)) return block;
    noteGarbage(copiesPerMessage * block.length);
    return scope.copyOf(block);
  });
  return { ...result, blocks };
}
