// What a worker, thread or process, does with the messages it gets.
import { openSync, readSync } from "node:fs";

import { addon } from "../../core/addon.js";
import { BlockScope } from "../../core/blocks.js";
import { workerpool } from "../../core/dependencies.js";
import { at, getOrInsert } from "../../core/lists.js";
import { isConfidential, markConfidential } from "../../core/secrets.js";
import type { NamedOperation } from "../../graph/task.js";
import { packThrow } from "../error-transfer.js";
import { RunState } from "../run-task.js";
import { type Outcome, releaseResult, runBatch } from "./batch.js";
import { keepPool, trimPoolWhenIdle } from "./budget.js";
import { FreeExtents } from "./extents.js";
import { declareWorker } from "./nesting.js";
import type { Reply, Request, SentResult, Start, Surroundings, WorkerMethods } from "./protocol.js";
import { receiveResult, sendResult } from "./sending.js";
import { type Lease, spillError } from "./spill-file.js";

const runs = new Map<number, { state: RunState; operations: NamedOperation[] }>();
let isStopped = (): boolean => false;
let isProcess = false;

function start({ stopFlag, parent }: Start): void {
  isProcess = parent !== undefined;
  if (parent !== undefined) addon().exitWithParent(parent);
  if (typeof stopFlag === "string") {
    const [file, byte] = [openSync(stopFlag, "r"), new Uint8Array(1)];
    isStopped = () => readSync(file, byte, 0, 1, 0) === 1 && byte[0] !== 0;
  } else if (stopFlag) {
    isStopped = () => Atomics.load(stopFlag, 0) !== 0;
  }
}

function adoptSurroundings({ directory, environment, idleBytes }: Surroundings): void {
  process.chdir(directory);
  for (const name of Object.keys(process.env))
    if (!(name in environment)) Reflect.deleteProperty(process.env, name);
  for (const [name, value] of Object.entries(environment))
    if (process.env[name] !== value) process.env[name] = value;
  keepPool(idleBytes);
}

function sendOutcome(outcome: Outcome, lease: Lease): Outcome<SentResult> {
  const file = { path: lease.path, extents: new FreeExtents(lease.free) };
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

/** A thread's output goes by way of the calling thread, which may exit as soon as it has our reply. */
async function flushOutput(): Promise<void> {
  for (const stream of [process.stdout, process.stderr]) {
    if (stream.writableLength > 0) await new Promise((resolve) => stream.write("", resolve));
  }
}

async function serveBatch(request: Request): Promise<Reply> {
  if (request.confidential) markConfidential();
  if (request.surroundings) adoptSurroundings(request.surroundings);
  const { state, operations } = getOrInsert(runs, request.run, () => ({
    state: new RunState(),
    operations: [],
  }));
  operations.push(...request.operations);
  const steps = request.steps.map((step) => ({ ...step, operation: at(operations, step.operation) }));

  const scope = new BlockScope();
  try {
    const inputs = request.inputs.map((input) => receiveResult(input, scope));
    const outcome = await runBatch(state, inputs, steps, isStopped);
    const sent = request.lease ? sendOutcome(outcome, request.lease) : outcome;
    await flushOutput();
    return {
      ...sent,
      failure: sent.failure && { error: packThrow(sent.failure.error) },
      confidential: isConfidential(),
    };
  } finally {
    scope.release();
  }
}

function endRun(run: number): void {
  runs.get(run)?.state.close();
  runs.delete(run);
  if (isProcess && runs.size === 0) trimPoolWhenIdle();
}

export function serve(): void {
  declareWorker();
  // A reply to a parent that has just exited fails, and Node would print that on the user's terminal.
  if (process.send) process.on("error", () => process.exit(1));
  workerpool().worker({ start, runBatch: serveBatch, endRun } satisfies WorkerMethods);
}
