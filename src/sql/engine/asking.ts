// The DuckDB process's end of its socket. It blocks, as DuckDB's callbacks must.
import { fillBlocking, writeBlocking } from "../../core/streams.js";
import type { RowBatch } from "../../table/columns.js";
import { decodeFrame, encodeFrame, engineDescriptor, type EngineRequest, type Frame } from "../protocol.js";

export function tell(request: EngineRequest, batch?: RowBatch): void {
  for (const piece of encodeFrame(request, batch)) writeBlocking(engineDescriptor, piece);
}

export function ask(request: EngineRequest): Frame<unknown> {
  tell(request);
  const decoding = decodeFrame();
  for (let step = decoding.next(); ; step = decoding.next()) {
    if (step.done) return step.value;
    fillBlocking(engineDescriptor, step.value);
  }
}
