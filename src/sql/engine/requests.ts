// The DuckDB process's end of its socket. It blocks, since DuckDB's callbacks are synchronous.
import { fillBlocking, writeBlocking } from "../../core/streams.js";
import type { RowBatch } from "../../table/columns.js";
import {
  decodeEngineMessage,
  encodeEngineMessage,
  engineDescriptor,
  type EngineMessage,
  type EngineRequest,
} from "../protocol.js";

/** Exits if a transfer fails. That happens only if the script has gone, so there is nobody to report to. */
function orExit(transfer: () => unknown): void {
  try {
    transfer();
  } catch {
    process.exit(1);
  }
}

/** Sends a request that gets no reply. */
export function sendRequest(request: EngineRequest, batch?: RowBatch): void {
  for (const bytes of encodeEngineMessage(request, batch))
    orExit(() => writeBlocking(engineDescriptor, bytes));
}

/** Sends a request, and waits for its reply. */
export function requestReply(request: EngineRequest): EngineMessage<unknown> {
  sendRequest(request);
  const decoder = decodeEngineMessage();
  for (let step = decoder.next(); ; step = decoder.next()) {
    if (step.done) return step.value;
    const buffer = step.value;
    orExit(() => fillBlocking(engineDescriptor, buffer));
  }
}
