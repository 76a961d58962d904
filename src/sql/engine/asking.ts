// The DuckDB process's end of its socket. It blocks, as DuckDB's callbacks must.
import { fillBlocking, writeBlocking } from "../../core/streams.js";
import type { RowBatch } from "../../table/columns.js";
import { decodeFrame, encodeFrame, engineDescriptor, type EngineRequest, type Frame } from "../protocol.js";

/** The socket fails only if the script has gone, and then nobody is left to tell. */
function orExit(transfer: () => unknown): void {
  try {
    transfer();
  } catch {
    process.exit(1);
  }
}

export function tell(request: EngineRequest, batch?: RowBatch): void {
  for (const piece of encodeFrame(request, batch)) orExit(() => writeBlocking(engineDescriptor, piece));
}

export function ask(request: EngineRequest): Frame<unknown> {
  tell(request);
  const decoding = decodeFrame();
  for (let step = decoding.next(); ; step = decoding.next()) {
    if (step.done) return step.value;
    const buffer = step.value;
    orExit(() => fillBlocking(engineDescriptor, buffer));
  }
}
