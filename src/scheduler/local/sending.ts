// Results on their way between processes.
import { writeFileBlock } from "../../core/block-files.js";
import { type Block, type BlockScope, isPooled, readBlock } from "../../core/blocks.js";
import { noteGarbage } from "../../core/garbage.js";
import { KiB } from "../../core/sizes.js";
import type { TaskResult } from "../../graph/task.js";
import type { FreeExtents } from "./extents.js";
import type { SentResult } from "./protocol.js";
import { placeBlock } from "./spill-file.js";

/** Whether a block must go to file before another process can have it. */
export const needsFile = (block: Block): boolean => isPooled(block) && block.bytes > 32 * KiB;

/** Where `file` is absent, the large blocks must be on file already. */
export function sendResult(result: TaskResult, file?: { path: string; extents: FreeExtents }): SentResult {
  if (result.blocks.length === 0) return result;
  const blocks = result.blocks.map((block) => {
    if (!isPooled(block)) return block;
    if (file && needsFile(block)) {
      const filed = placeBlock(file.path, file.extents, block.bytes);
      writeFileBlock(filed, block.id);
      return filed;
    }
    const bytes = new Uint8Array(block.bytes);
    readBlock(block, bytes);
    noteGarbage(2 * block.bytes);
    return bytes;
  });
  return { ...result, blocks };
}

export function receiveResult(result: SentResult, scope: BlockScope): TaskResult {
  const blocks = result.blocks.map((block) => {
    if (!ArrayBuffer.isView(block)) return block;
    noteGarbage(2 * block.length);
    return scope.copyOf(block);
  });
  return { ...result, blocks };
}
