// What a Node child of a Dask worker does with the messages it gets.
import { existsSync } from "node:fs";

import { addon } from "../core/addon.js";
import { writeFileBlock } from "../core/block-files.js";
import { type Block, BlockScope } from "../core/blocks.js";
import { messageOf } from "../core/errors.js";
import { getOrInsert, lookUp, sum } from "../core/lists.js";
import { markConfidential } from "../core/secrets.js";
import type { NamedOperation, TaskResult } from "../graph/task.js";
import { packThrow } from "../scheduler/error-transfer.js";
import { type Outcome, releaseResult, runBatch } from "../scheduler/local/batch.js";
import { idleBytes, keepPool, trimPoolWhenIdle } from "../scheduler/local/budget.js";
import { FreeExtents } from "../scheduler/local/extents.js";
import { declareWorker } from "../scheduler/local/nesting.js";
import { PrivateFile } from "../scheduler/local/private-files.js";
import { placeBlock, spillError } from "../scheduler/local/spill-file.js";
import { configure } from "../scheduler/options.js";
import { RunState } from "../scheduler/run-task.js";
import { BlockingChannel } from "./channel.js";
import { Sealer } from "./parcels.js";
import { budgetOfShare, type ChildRequest, type Figures, type Work } from "./protocol.js";

/** Puts a job's inputs in memory while they fit, and on file beyond that. */
class Intake {
  readonly blocks = new BlockScope();
  residentBytes = 0;
  spilledBytes = 0;
  readonly #roomBytes: number;
  readonly #folder: string;
  readonly #extents = new FreeExtents();
  #file: PrivateFile | undefined;

  constructor(roomBytes: number, folder: string) {
    this.#roomBytes = roomBytes;
    this.#folder = folder;
  }

  readonly store = (bytes: Uint8Array): Block => {
    if (this.residentBytes + bytes.length <= this.#roomBytes) {
      this.residentBytes += bytes.length;
      return this.blocks.copyOf(bytes);
    }
    try {
      const block = placeBlock(
        (this.#file ??= new PrivateFile(this.#folder)).path,
        this.#extents,
        bytes.length,
      );
      writeFileBlock(block, bytes);
      this.spilledBytes += bytes.length;
      return block;
    } catch (cause) {
      throw spillError(this.#folder, cause);
    }
  };

  close(): void {
    this.blocks.release();
    this.#file?.close();
  }
}

class Child {
  readonly #channel: BlockingChannel;
  readonly #sealer: Sealer;
  readonly #budget: number;
  readonly #folder: string;
  readonly #runs = new Map<string, { state: RunState; operations: Map<number, NamedOperation> }>();

  constructor(
    channel: BlockingChannel,
    { key, shareBytes, folder, directory }: ChildRequest & { action: "start" },
  ) {
    this.#channel = channel;
    this.#sealer = new Sealer(Buffer.from(key, "hex"));
    this.#budget = budgetOfShare(shareBytes);
    this.#folder = folder;
    if (existsSync(directory)) process.chdir(directory);
    addon().exitWithParent(process.ppid);
    configure({ memoryLimit: this.#budget, spillDirectory: folder });
  }

  end(runs: readonly string[]): void {
    for (const run of runs) {
      this.#runs.get(run)?.state.close();
      this.#runs.delete(run);
    }
    if (this.#runs.size === 0) trimPoolWhenIdle();
  }

  async run(request: ChildRequest & { action: "run" }): Promise<void> {
    const [unread, intake] = [request.sizes.values(), new Intake(this.#budget / 4, this.#folder)];
    const next = (): Buffer => this.#channel.readBytes(unread.next().value as number);
    keepPool(idleBytes(this.#budget));
    try {
      const { state, operations } = getOrInsert(this.#runs, request.run, () => ({
        state: new RunState(),
        operations: new Map<number, NamedOperation>(),
      }));
      const work = this.#sealer.unseal(next()) as Work;
      if (work.isConfidential) markConfidential();
      for (const number of request.operations)
        operations.set(number, this.#sealer.unseal(next()) as NamedOperation);
      const inputs: TaskResult[] = [];
      while (inputs.length < request.inputs) inputs.push(this.#sealer.unwrap(next, intake.store));
      const steps = work.steps.map((step) => ({ ...step, operation: lookUp(operations, step.operation) }));
      for (let retries = work.retries; ; retries--) {
        const outcome = await runBatch(state, inputs, steps, () => false);
        if (!outcome.failure) {
          this.#reply(outcome, intake);
          return;
        }
        for (const [, result] of outcome.results) releaseResult(result);
        if (retries === 0) throw outcome.failure.error;
      }
    } catch (error) {
      for (const size of unread) this.#channel.readBytes(size);
      const sealed = this.#sealer.seal(packThrow(error));
      this.#channel.write({ failure: messageOf(error) }, [sealed.length], [sealed]);
    } finally {
      intake.close();
    }
  }

  #reply({ times, traffic, results }: Outcome, { residentBytes, spilledBytes }: Intake): void {
    const resultBytes = results.map(([, { blocks }]) => sum(blocks.map(({ bytes }) => bytes)));
    const figures: Figures = {
      times,
      traffic,
      spilledBytes,
      resultBytes,
      peakBytes: residentBytes + sum(resultBytes),
    };
    const parcels = results.map(([, result]) => this.#sealer.wrap(result, this.#channel.lend));
    function* buffers(): Generator<Uint8Array> {
      for (const parcel of parcels) yield* parcel.buffers;
    }
    this.#channel.write(
      { figures, parcels: parcels.map(({ sizes }) => sizes.length) },
      parcels.flatMap(({ sizes }) => sizes),
      buffers(),
    );
    for (const [, result] of results) releaseResult(result);
  }
}

/** Serves the socket that has this descriptor, until it closes. */
export async function serveWorker(descriptor: number): Promise<never> {
  declareWorker();
  const channel = new BlockingChannel(descriptor);
  const read = async (): Promise<ChildRequest> =>
    (await channel.readHeader().catch(() => process.exit(0))) as ChildRequest;
  let child: Child;
  try {
    child = new Child(channel, (await read()) as ChildRequest & { action: "start" });
  } catch (error) {
    channel.write({ failure: messageOf(error) });
    process.exit(1);
  }
  channel.write({});
  for (;;) {
    const request = await read();
    if (request.action === "run") await child.run(request);
    else if (request.action === "end") child.end(request.runs);
  }
}
