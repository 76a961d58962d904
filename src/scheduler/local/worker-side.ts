// The code that a local worker, thread or process, runs in answer to the calling thread's messages.
import { openSync, readSync } from "node:fs";

import { addon } from "../../core/addon.js";
import { BlockScope } from "../../core/blocks.js";
import { isConfidential, markConfidential } from "../../core/secrets.js";
import { serializeThrow } from "../serialization/errors.js";
import { type BatchOutcome, releaseResult, runBatch } from "../shared/batch.js";
import { setPoolLimit, trimPoolWhenIdle } from "../shared/memory-limits.js";
import { declareWorker } from "../shared/nesting.js";
import { type FileLease, spillError } from "../shared/spill-file.js";
import { endWorkerRun, isServingAnyRun, workerRun } from "../shared/worker-runs.js";
import { FreeExtents } from "./extents.js";
import type { BatchReply, BatchRequest, ProcessSettings, SentResult, WorkerSetup } from "./protocol.js";
import { receiveResult, sendResult } from "./result-transfer.js";
import { serveMethods } from "./transport.js";

let isStopped = (): boolean => false;
let isProcess = false;

function start({ stopFlag, parent }: WorkerSetup): void {
  isProcess = parent !== undefined;
  if (parent !== undefined) addon().exitWithParent(parent);
  if (typeof stopFlag === "string") {
    const file = openSync(stopFlag, "r");
    const byte = new Uint8Array(1);
    isStopped = () => readSync(file, byte, 0, 1, 0) === 1 && byte[0] !== 0;
  } else if (stopFlag) {
    isStopped = () => Atomics.load(stopFlag, 0) !== 0;
  }
}

function applyProcessSettings({ directory, environment, idleBytes }: ProcessSettings): void {
  process.chdir(directory);
  for (const name of Object.keys(process.env))
    if (!(name in environment)) Reflect.deleteProperty(process.env, name);
  for (const [name, value] of Object.entries(environment))
    if (process.env[name] !== value) process.env[name] = value;
  setPoolLimit(idleBytes);
}

/** Prepares a worker process's results for the reply, and frees their memory. */
function sendOutcome(outcome: BatchOutcome, lease: FileLease): BatchOutcome<SentResult> {
  const file = { path: lease.path, freeSpace: new FreeExtents(lease.free) };
  try {
    return {
      ...outcome,
      results: outcome.results.map(([value, result]) => [value, sendResult(result, file)]),
    };
  } catch (cause) {
    return { ...outcome, times: [], results: [], failure: { error: spillError(lease.directory, cause) } };
  } finally {
    for (const [, result] of outcome.results) releaseResult(result);
  }
}

/** Waits until a thread's console output has reached the calling thread, which may exit as soon as it has the reply. */
async function flushOutput(): Promise<void> {
  for (const stream of [process.stdout, process.stderr]) {
    if (stream.writableLength > 0) await new Promise((resolve) => stream.write("", resolve));
  }
}

async function serveBatch(request: BatchRequest): Promise<BatchReply> {
  if (request.confidential) markConfidential();
  if (request.processSettings) applyProcessSettings(request.processSettings);
  const run = workerRun(request.runId);
  for (const operation of request.operations) run.operations.set(run.operations.size, operation);
  const tasks = run.resolveOperations(request.tasks);

  const scope = new BlockScope();
  try {
    const inputs = request.inputs.map((input) => receiveResult(input, scope));
    const outcome = await runBatch(run.state, inputs, tasks, isStopped);
    const sent = request.lease ? sendOutcome(outcome, request.lease) : outcome;
    await flushOutput();
    return {
      ...sent,
      failure: sent.failure && { error: serializeThrow(sent.failure.error) },
      confidential: isConfidential(),
    };
  } finally {
    scope.release();
  }
}

function endRun(runId: number): void {
  endWorkerRun(runId);
  if (isProcess && !isServingAnyRun()) trimPoolWhenIdle();
}

/** Makes this thread or process a worker. */
export function serve(): void {
  declareWorker();
  // A reply to a parent that has just exited fails, and Node would print that on the user's terminal.
  if (process.send) process.on("error", () => process.exit(1));
  serveMethods({ start, runBatch: serveBatch, endRun });
}
