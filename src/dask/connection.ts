// One connection to a cluster, and the handles to the results that the cluster holds for it.
import { type Block, BlockScope } from "../core/blocks.js";
import { TilewiseError } from "../core/errors.js";
import { noteGarbage } from "../core/garbage.js";
import { at } from "../core/lists.js";
import { type Handle, releasedError, type TaskResult } from "../graph/task.js";
import { deserializeThrow, type SerializedThrow } from "../scheduler/serialization/errors.js";
import { deathError } from "../scheduler/shared/processes.js";
import { type Bridge, BridgeError, type BridgeReply } from "./bridge.js";
import { Encryptor } from "./encryption.js";
import type { BridgeFailure, WorkerStatus } from "./protocol.js";

const remedies: Partial<Record<BridgeFailure["kind"], string>> = {
  setup:
    'It needs Python with Dask: python3 -m pip install "dask[distributed]". The option python names another Python.',
};

/** An error about workers describes at most this many of them. */
const mostFaultsShown = 5;

/** A bridge that is connected to a cluster, with the key that encrypts what is sent through it. */
export class ClusterConnection {
  readonly bridge: Bridge;
  readonly encryptor: Encryptor;
  /** The status of each worker, as of the last `checkWorkers`. */
  workers: readonly WorkerStatus[] = [];
  #lastFutureId = 0;

  constructor(bridge: Bridge, key: Uint8Array) {
    this.bridge = bridge;
    this.encryptor = new Encryptor(key);
  }

  /** Does what `Bridge.request` does, but rejects with errors that are meant for users. */
  async request<Body>(
    operation: string,
    ...parameters: Parameters<Bridge["request"]>
  ): Promise<BridgeReply<Body>> {
    try {
      return await this.bridge.request<Body>(...parameters);
    } catch (error) {
      if (!(error instanceof BridgeError)) throw error;
      const { kind, message, task = operation } = error.failure;
      if (kind === "task")
        throw deserializeThrow(this.encryptor.decrypt(at(error.buffers, 0)) as SerializedThrow);
      if (kind === "death") throw deathError(task, message);
      throw new TilewiseError(kind === "setup" ? "SETUP" : "CLUSTER", operation, message, {
        remedy: remedies[kind],
      });
    }
  }

  /** Asks the workers for their status, and throws if any cannot run our tasks. */
  async checkWorkers(operation: string): Promise<void> {
    this.workers = (await this.request<WorkerStatus[]>(operation, "status", {})).body;
    const faults = this.workers.flatMap(({ name, fault }) =>
      fault === null ? [] : `worker ${name} ${fault}`,
    );
    if (faults.length === 0) return;
    const shown = faults.slice(0, mostFaultsShown);
    if (faults.length > shown.length) shown.push(`and ${faults.length - shown.length} more`);
    throw new TilewiseError("SETUP", operation, shown.join("; "), {
      remedy:
        "Each worker needs Node and this version of tilewise. The options node and tilewise say where they are.",
    });
  }

  nextFutureId(): number {
    this.#lastFutureId++;
    return this.#lastFutureId;
  }
}

/** A result on the cluster. The bridge holds a Dask future for it under `id`, until its last handle is released. */
interface Future {
  readonly connection: ClusterConnection;
  readonly id: number;
  readonly bytes: number;
  handleCount: number;
}

/** One owner's handle to a result that Dask holds. */
export class ClusterHandle implements Handle {
  readonly future: Future;
  readonly remote: NonNullable<Handle["remote"]>;
  /** The blocks of the local copy that `fetch` made. */
  readonly #blocks = new BlockScope();
  #isReleased = false;

  constructor(future: Future) {
    future.handleCount++;
    this.future = future;
    this.remote = {
      bytes: future.bytes,
      async retrieve(blocks) {
        const { connection, id } = future;
        const buffers = (await connection.request("compute", "fetch", { future: id })).buffers.values();
        const store = (bytes: Uint8Array): Block => {
          // The bytes leave two copies for the garbage collector: the socket's chunks, and the buffer.
          noteGarbage(2 * bytes.length);
          return blocks.copyOf(bytes);
        };
        return connection.encryptor.decryptResult(() => buffers.next().value as Buffer, store);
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
    return new ClusterHandle(this.future);
  }

  release(): void {
    if (this.#isReleased) return;
    this.#isReleased = true;
    this.#blocks.release();
    this.future.handleCount--;
    if (this.future.handleCount === 0)
      this.future.connection.bridge.notify("release", { future: this.future.id });
  }
}
