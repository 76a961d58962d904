// The memory that a task needs to run a pipeline: a buffer for each input, and what the sources need to fill those.
import { type Grid, longestParts } from "../../core/grid.js";
import { at, largest, product, sum } from "../../core/lists.js";
import type { ReadMemory } from "../../core/storage.js";
import type { InputDescription, PipelineDescription } from "../run/descriptions.js";
import { inputBytes, type PipelineInput } from "./inputs.js";
import { partShape } from "./regular-grids.js";

export interface PipelineMemory {
  readonly bytes: number;
  /** What would make `bytes` much less, if anything but smaller tiles would. */
  readonly remedy: string | undefined;
}

/** The grid by which an input is brought into its buffer. */
function readsOf(
  { origin, readAhead, isSmall }: InputDescription,
  { calls, pieces }: PipelineDescription,
): Grid {
  if (readAhead) return readAhead;
  // A small input whose blocks have been spilled is read back for a whole call at a time.
  return origin.kind === "blocks" && isSmall ? (calls ?? pieces) : pieces;
}

export function measurePipeline(
  inputs: readonly PipelineInput[],
  pipeline: PipelineDescription,
  regions: Grid,
): PipelineMemory {
  const region = longestParts(regions);
  const pieceCells = product(partShape(pipeline.pieces, region));
  let bufferBytes = 0;
  const reads: ReadMemory[] = [];
  const openBytes = new Map<string, number>();
  for (const [index, input] of inputs.entries()) {
    const description = at(pipeline.inputs, index);
    const grid = readsOf(description, pipeline);
    if (!input.inline) bufferBytes += inputBytes(input, partShape(grid, region));
    if (description.isTransposed) bufferBytes += input.views.length * pieceCells * input.itemSize;
    if (!input.source || description.origin.kind !== "source") continue;
    const memory = input.source.memoryFor(description.origin.allowance.reads);
    const file = input.source.fileIdentity;
    openBytes.set(file, Math.max(openBytes.get(file) ?? 0, memory.openBytes));
    reads.push(memory);
  }

  // The sources are all open together, but are read one after another.
  const bytes = bufferBytes + sum([...openBytes.values()]) + largest(reads.map(({ readBytes }) => readBytes));
  const mainCause = reads.find(({ remedy }) => remedy && remedy.bytes > bytes / 2);
  return { bytes, remedy: mainCause?.remedy?.advice };
}
