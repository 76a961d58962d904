// The DuckDB process's end of its socket. It blocks, as DuckDB's callbacks must.
import { readSync, writeSync } from "node:fs";

import type { RowBatch } from "../../table/columns.js";
import { decodeFrame, encodeFrame, engineDescriptor, type EngineRequest, type Frame } from "../protocol.js";

export function tell(request: EngineRequest, batch?: RowBatch): void {
  for (const piece of encodeFrame(request, batch))
    for (let sent = 0; sent < piece.length;) sent += writeSync(engineDescriptor, piece, sent);
}

export function ask(request: EngineRequest): Frame<unknown> {
  tell(request);
  const decoding = decodeFrame();
  for (let step = decoding.next(); ; step = decoding.next()) {
    if (step.done) return step.value;
    for (let filled = 0; filled < step.value.length;) {
      const count = readSync(engineDescriptor, step.value, filled, step.value.length - filled, null);
      if (count === 0) throw new Error("the run has ended");
      filled += count;
    }
  }
}
