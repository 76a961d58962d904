// One connection to a cluster, and the results that the cluster holds for it.
import { BlockScope } from "../core/blocks.js";
import { TilewiseError } from "../core/errors.js";
import { noteGarbage } from "../core/garbage.js";
import { at } from "../core/lists.js";
import { type Handle, releasedError, type TaskResult } from "../graph/task.js";
import { type PackedThrow, unpackThrow } from "../scheduler/error-transfer.js";
import { deathError } from "../scheduler/local/session.js";
import { type Answer, type Bridge, Refused } from "./bridge.js";
import { Sealer } from "./parcels.js";
import type { Refusal, WorkerStatus } from "./protocol.js";

const remedies: Partial<Record<Refusal["kind"], string>> = {
  setup:
    'It needs Python with Dask: python3 -m pip install "dask[distributed]". The option python names another Python.',
};

export class Link {
  readonly bridge: Bridge;
  readonly sealer: Sealer;
  /** As they were when last asked. */
  workers: readonly WorkerStatus[] = [];
  #lastHeld = 0;

  constructor(bridge: Bridge, key: Uint8Array) {
    this.bridge = bridge;
    this.sealer = new Sealer(key);
  }

  /** As `Bridge.request`, but it rejects with errors for users. */
  async ask<Body>(operation: string, ...request: Parameters<Bridge["request"]>): Promise<Answer<Body>> {
    try {
      return await this.bridge.request<Body>(...request);
    } catch (error) {
      if (!(error instanceof Refused)) throw error;
      const { kind, message, task = operation } = error.refusal;
      if (kind === "task") throw unpackThrow(this.sealer.unseal(at(error.buffers, 0)) as PackedThrow);
      if (kind === "death") throw deathError(task, message);
      throw new TilewiseError(kind === "setup" ? "SETUP" : "CLUSTER", operation, message, {
        remedy: remedies[kind],
      });
    }
  }

  /** Refuses to go on while any worker cannot run our tasks. */
  async checkWorkers(operation: string): Promise<void> {
    this.workers = (await this.ask<WorkerStatus[]>(operation, "status", {})).body;
    const faults = this.workers.flatMap(({ name, fault }) =>
      fault === null ? [] : `worker ${name} ${fault}`,
    );
    if (faults.length === 0) return;
    throw new TilewiseError(
      "SETUP",
      operation,
      faults.slice(0, 5).join("; ") + (faults.length > 5 ? `; and ${faults.length - 5} more` : ""),
      {
        remedy:
          "Each worker needs Node and this version of tilewise. The options node and tilewise say where they are.",
      },
    );
  }

  nextHeld(): number {
    return ++this.#lastHeld;
  }
}

interface Held {
  readonly link: Link;
  readonly number: number;
  readonly bytes: number;
  claims: number;
}

/** One claim on a result that Dask holds. */
export class ClusterHandle implements Handle {
  readonly held: Held;
  readonly remote: NonNullable<Handle["remote"]>;
  /** The copy that `fetch` made. */
  readonly #blocks = new BlockScope();
  #isReleased = false;

  constructor(held: Held) {
    held.claims++;
    this.held = held;
    this.remote = {
      bytes: held.bytes,
      async retrieve(blocks) {
        const buffers = (await held.link.ask("compute", "fetch", { held: held.number })).buffers.values();
        return held.link.sealer.unwrap(
          () => buffers.next().value as Buffer,
          (bytes) => (noteGarbage(2 * bytes.length), blocks.copyOf(bytes)),
        );
      },
    };
  }

  async fetch(): Promise<TaskResult> {
    const result = await this.remote.retrieve(this.#blocks);
    if (this.#isReleased) this.#blocks.release();
    return result;
  }

  share(operation: string): ClusterHandle {
    if (this.#isReleased) throw releasedError(operation);
    return new ClusterHandle(this.held);
  }

  release(): void {
    if (this.#isReleased) return;
    this.#isReleased = true;
    this.#blocks.release();
    if (--this.held.claims === 0) this.held.link.bridge.tell("release", { held: this.held.number });
  }
}
