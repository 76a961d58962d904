// The bridge: a Python process that talks to Dask for us. It keeps the script alive only while a request is open.
import { type ChildProcess, spawn } from "node:child_process";
import type { Socket } from "node:net";
import { setTimeout as delay } from "node:timers/promises";

import { show } from "../core/errors.js";
import { inPackage } from "../core/package.js";
import { StreamReader } from "../core/streams.js";
import { readMessage } from "../scheduler/shared/frames.js";
import { describeExit } from "../scheduler/shared/processes.js";
import { decodeMessage, type MessageHeader, writeMessage } from "./messages.js";
import type { BridgeFailure } from "./protocol.js";

/** The bridge's reply to a request that succeeded. */
export interface BridgeReply<Body> {
  readonly body: Body;
  readonly buffers: readonly Buffer[];
}

/** The error for a request that the bridge could not serve. Its buffers may hold a task's own error. */
export class BridgeError extends Error {
  readonly failure: BridgeFailure;
  readonly buffers: readonly Buffer[];

  constructor(failure: BridgeFailure, buffers: readonly Buffer[] = []) {
    super(failure.message);
    this.failure = failure;
    this.buffers = buffers;
  }
}

interface BridgeMessage extends MessageHeader {
  /** The ID of the request that this answers. A message without one says why the bridge is shutting down. */
  readonly request?: number;
  readonly body?: unknown;
  readonly failure?: BridgeFailure;
  /** Whether the message reports progress, so that more will come for the same request. */
  readonly isProgress?: boolean;
}

interface OpenRequest {
  readonly finish: (outcome: BridgeReply<unknown> | BridgeError) => void;
  readonly onProgress: ((progress: never) => void) | undefined;
}

const script = inPackage("python/bridge.py");
/**
 * How long to wait, after losing the bridge, for workers to stop our tasks. A failed write can then be cleared whole.
 */
const stoppingMilliseconds = 500;
/** How long the bridge has to close its cluster before it is killed. */
const closingMilliseconds = 20_000;

/** The bridge's process, and the requests that it has not yet answered. */
export class Bridge {
  readonly #process: ChildProcess;
  readonly #socket: Socket;
  readonly #reader: StreamReader;
  readonly #ended: Promise<BridgeFailure>;
  readonly #openRequests = new Map<number, OpenRequest>();
  #lastRequestId = 0;
  #hasKilled = false;
  /** Why the bridge takes no more requests, once it has been closed or lost. */
  #shutdown: BridgeFailure | undefined;

  constructor(python: string) {
    // In a process group of its own the bridge survives Ctrl-C, and cleans up when the socket closes.
    this.#process = spawn(python, ["-B", script], {
      stdio: ["ignore", "inherit", "inherit", "pipe"],
      detached: true,
    });
    this.#ended = new Promise((resolve) => {
      this.#process.on("error", (error) =>
        resolve({ kind: "setup", message: `${show(python)} did not start (${error.message})` }),
      );
      this.#process.on("exit", (code, signal) =>
        resolve({ kind: "cluster", message: `the bridge to the cluster ${describeExit(code, signal)}` }),
      );
    });
    this.#socket = this.#process.stdio[3] as Socket;
    this.#reader = new StreamReader(this.#socket);
    void this.#listen();
  }

  /** Calls the method `action` of the bridge's `Connection`. It rejects with a `BridgeError`. */
  request<Body>(
    action: string,
    body: object,
    buffers: readonly Uint8Array[] = [],
    onProgress?: (progress: never) => void,
  ): Promise<BridgeReply<Body>> {
    if (this.#shutdown) return Promise.reject(new BridgeError(this.#shutdown));
    this.#lastRequestId++;
    const request = this.#lastRequestId;
    return new Promise((resolve, reject) => {
      const finish = (outcome: BridgeReply<unknown> | BridgeError): void => {
        this.#openRequests.delete(request);
        this.#keepScriptAlive(this.#openRequests.size > 0);
        if (outcome instanceof BridgeError) reject(outcome);
        else resolve(outcome as BridgeReply<Body>);
      };
      this.#openRequests.set(request, { finish, onProgress });
      this.#keepScriptAlive(true);
      writeMessage(this.#socket, { action, request, body }, buffers);
    });
  }

  /** Sends a request that needs no reply, and that does not matter once the bridge has gone. */
  notify(action: string, body: object): void {
    if (!this.#shutdown) writeMessage(this.#socket, { action, body });
  }

  async close(): Promise<void> {
    this.#shutdown ??= { kind: "cluster", message: "the cluster has been closed" };
    this.#process.ref();
    this.#socket.end();
    await Promise.race([this.#ended, delay(closingMilliseconds, undefined, { ref: false })]);
    this.#killGroup();
    await this.#ended;
  }

  /** Hands each message to its request. When the bridge goes, it fails the requests that are still open. */
  async #listen(): Promise<void> {
    // A message that cannot be read means the same as a closed socket.
    await this.#receiveAll().catch(() => undefined);
    const ending = await this.#ended;
    this.#shutdown ??= ending;
    const shutdown = this.#shutdown;
    this.#killGroup();
    if (this.#openRequests.size > 0 && shutdown.kind !== "setup") await delay(stoppingMilliseconds);
    for (const { finish } of this.#openRequests.values()) finish(new BridgeError(shutdown));
  }

  async #receiveAll(): Promise<void> {
    for (;;) {
      const message = await readMessage(this.#reader, decodeMessage());
      if (!message) return;
      const { request, body, failure, isProgress } = message.header as BridgeMessage;
      if (request === undefined) {
        this.#shutdown ??= failure;
        continue;
      }
      const { buffers } = message;
      const open = this.#openRequests.get(request);
      if (isProgress) open?.onProgress?.(body as never);
      else open?.finish(failure ? new BridgeError(failure, buffers) : { body, buffers });
    }
  }

  /** Kills the bridge's process group, which includes the processes of any local cluster. */
  #killGroup(): void {
    if (this.#hasKilled || this.#process.pid === undefined) return;
    this.#hasKilled = true;
    try {
      process.kill(-this.#process.pid, "SIGKILL");
    } catch {
      // Every process of the group has ended already.
    }
  }

  #keepScriptAlive(isNeeded: boolean): void {
    for (const handle of this.#shutdown ? [] : [this.#process, this.#socket]) {
      if (isNeeded) handle.ref();
      else handle.unref();
    }
  }
}
