// The Node child of a Dask worker. It runs one Dask task at a time, as a batch, and replies with the results.
import { existsSync } from "node:fs";

import { addon } from "../core/addon.js";
import type { FileBlock } from "../core/block-files.js";
import { type Block, BlockScope } from "../core/blocks.js";
import { messageOf } from "../core/errors.js";
import { sum } from "../core/lists.js";
import { markConfidential } from "../core/secrets.js";
import type { NamedOperation, TaskResult } from "../graph/task.js";
import { configure } from "../scheduler/options.js";
import { serializeThrow } from "../scheduler/serialization/errors.js";
import { type BatchOutcome, releaseResult, runBatch } from "../scheduler/shared/batch.js";
import { idleBytes, setPoolLimit, trimPoolWhenIdle } from "../scheduler/shared/memory-limits.js";
import { declareWorker } from "../scheduler/shared/nesting.js";
import { SpillFile } from "../scheduler/shared/spill-file.js";
import { endWorkerRun, isServingAnyRun, workerRun, type WorkerRun } from "../scheduler/shared/worker-runs.js";
import { Encryptor } from "./encryption.js";
import { BlockingSocket } from "./messages.js";
import {
  budgetOfShare,
  type ChildRequest,
  type DaskTaskPayload,
  type RunRequest,
  type StartRequest,
  type TaskMetrics,
} from "./protocol.js";

/** The fraction of a child's memory limit that a task's inputs may take. The rest of them go to a file. */
const inputShare = 1 / 4;

/** The period of the timer that keeps a child alive. It does no work, so any long one will do. */
const keepAliveMilliseconds = 3_600_000;

/** Holds a Dask task's inputs: in memory while they fit, and on file beyond that. */
class InputStore {
  residentBytes = 0;
  spilledBytes = 0;
  readonly #roomBytes: number;
  readonly #folder: string;
  readonly #memoryBlocks = new BlockScope();
  readonly #fileBlocks: FileBlock[] = [];
  #file: SpillFile | undefined;

  constructor(roomBytes: number, folder: string) {
    this.#roomBytes = roomBytes;
    this.#folder = folder;
  }

  readonly store = (bytes: Uint8Array): Block => {
    if (this.residentBytes + bytes.length <= this.#roomBytes) {
      this.residentBytes += bytes.length;
      return this.#memoryBlocks.copyOf(bytes);
    }
    this.#file ??= new SpillFile(this.#folder);
    const block = this.#file.writeSync(bytes);
    this.#fileBlocks.push(block);
    this.spilledBytes += bytes.length;
    return block;
  };

  close(): void {
    this.#memoryBlocks.release();
    for (const block of this.#fileBlocks) this.#file?.free(block);
    this.#file?.retire();
  }
}

/** Runs a batch, and runs it all again after a failure for as long as retries remain. */
async function runWithRetries(
  run: WorkerRun,
  inputs: readonly TaskResult[],
  payload: DaskTaskPayload,
): Promise<BatchOutcome> {
  const tasks = run.resolveOperations(payload.tasks);
  for (let retries = payload.retries; ; retries--) {
    // A child needs no stop flag, since its worker kills it.
    const outcome = await runBatch(run.state, inputs, tasks, () => false);
    if (!outcome.failure) return outcome;
    for (const [, result] of outcome.results) releaseResult(result);
    if (retries === 0) throw outcome.failure.error;
  }
}

function endRuns(runIds: readonly string[]): void {
  for (const runId of runIds) endWorkerRun(runId);
  if (!isServingAnyRun()) trimPoolWhenIdle();
}

/** A child that has been told its key and its limits. */
class Child {
  readonly #socket: BlockingSocket;
  readonly #encryptor: Encryptor;
  readonly #memoryLimit: number;
  readonly #folder: string;

  constructor(socket: BlockingSocket, { key, shareBytes, folder, directory }: StartRequest) {
    this.#socket = socket;
    this.#encryptor = new Encryptor(Buffer.from(key, "hex"));
    this.#memoryLimit = budgetOfShare(shareBytes);
    this.#folder = folder;
    if (existsSync(directory)) process.chdir(directory);
    addon().exitWithParent(process.ppid);
    configure({ memoryLimit: this.#memoryLimit, spillDirectory: folder });
  }

  /** Reads a request's buffers, runs its batch, and replies with the results or the error. */
  async serve(request: RunRequest): Promise<void> {
    const unreadSizes = request.sizes.values();
    const next = (): Buffer => this.#socket.readBytes(unreadSizes.next().value as number);
    const inputStore = new InputStore(this.#memoryLimit * inputShare, this.#folder);
    setPoolLimit(idleBytes(this.#memoryLimit));
    try {
      const run = workerRun(request.run);
      const payload = this.#encryptor.decrypt(next()) as DaskTaskPayload;
      if (payload.isConfidential) markConfidential();
      for (const number of request.operations)
        run.operations.set(number, this.#encryptor.decrypt(next()) as NamedOperation);
      const inputs: TaskResult[] = [];
      while (inputs.length < request.inputCount)
        inputs.push(this.#encryptor.decryptResult(next, inputStore.store));
      this.#reply(await runWithRetries(run, inputs, payload), inputStore);
    } catch (error) {
      // The rest of the request must be read, or it would be taken for the next one.
      for (const size of unreadSizes) this.#socket.readBytes(size);
      const encrypted = this.#encryptor.encrypt(serializeThrow(error));
      this.#socket.write({ failure: messageOf(error) }, [encrypted.length], [encrypted]);
    } finally {
      inputStore.close();
    }
  }

  #reply({ times, io, results }: BatchOutcome, { residentBytes, spilledBytes }: InputStore): void {
    const resultBytes = results.map(([, { blocks }]) => sum(blocks.map(({ bytes }) => bytes)));
    const metrics: TaskMetrics = {
      times,
      io,
      spilledBytes,
      resultBytes,
      peakBytes: residentBytes + sum(resultBytes),
    };
    const encrypted = results.map(([, result]) =>
      this.#encryptor.encryptResult(result, this.#socket.borrowBuffer),
    );
    function* buffers(): Generator<Uint8Array> {
      for (const result of encrypted) yield* result.buffers;
    }
    this.#socket.write(
      { metrics, bufferCounts: encrypted.map(({ sizes }) => sizes.length) },
      encrypted.flatMap(({ sizes }) => sizes),
      buffers(),
    );
    for (const [, result] of results) releaseResult(result);
  }
}

/** Serves the socket that has this descriptor, until it closes. */
export async function serveWorker(descriptor: number): Promise<never> {
  declareWorker();
  // Node would otherwise exit while a task awaits something that does not hold its event loop open.
  setInterval(() => undefined, keepAliveMilliseconds);
  const socket = new BlockingSocket(descriptor);
  const read = async (): Promise<ChildRequest> =>
    (await socket.readHeader().catch(() => process.exit(0))) as ChildRequest;
  let child: Child;
  try {
    child = new Child(socket, (await read()) as StartRequest);
  } catch (error) {
    socket.write({ failure: messageOf(error) });
    process.exit(1);
  }
  socket.write({});
  for (;;) {
    const request = await read();
    if (request.action === "run") await child.serve(request);
    else if (request.action === "end") endRuns(request.runs);
  }
}
