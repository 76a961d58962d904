// The Python process that speaks to Dask for us. It keeps a script alive only while a request is open.
import { type ChildProcess, spawn } from "node:child_process";
import type { Socket } from "node:net";
import { setTimeout as delay } from "node:timers/promises";

import { show } from "../core/errors.js";
import { inPackage } from "../core/package.js";
import { type Framed, StreamChannel } from "./channel.js";
import type { Refusal } from "./protocol.js";

export interface Answer<Body> {
  readonly body: Body;
  readonly buffers: readonly Buffer[];
}

/** The bridge said no. Its buffers may hold a task's own error. */
export class Refused extends Error {
  readonly refusal: Refusal;
  readonly buffers: readonly Buffer[];

  constructor(refusal: Refusal, buffers: readonly Buffer[] = []) {
    super(refusal.message);
    this.refusal = refusal;
    this.buffers = buffers;
  }
}

interface Message extends Framed {
  readonly request?: number;
  readonly body?: unknown;
  readonly refusal?: Refusal;
  /** Whether more will come for the same request. */
  readonly isNews?: boolean;
}

interface OpenRequest {
  readonly settle: (outcome: Answer<unknown> | Refused) => void;
  readonly onNews: ((news: never) => void) | undefined;
}

const script = inPackage("python/bridge.py");
/** Workers stop our tasks when they lose us. Waiting for that lets a failed write be cleared without a trace. */
const stoppingMilliseconds = 500;
const closingMilliseconds = 20_000;

export class Bridge {
  readonly #process: ChildProcess;
  readonly #socket: Socket;
  readonly #channel: StreamChannel;
  readonly #ended: Promise<Refusal>;
  readonly #open = new Map<number, OpenRequest>();
  #lastRequest = 0;
  #hasKilled = false;
  #loss: Refusal | undefined;

  constructor(python: string) {
    // In a group of its own, Ctrl-C spares it, and it tidies up when the socket closes.
    this.#process = spawn(python, ["-B", script], {
      stdio: ["ignore", "inherit", "inherit", "pipe"],
      detached: true,
    });
    this.#ended = new Promise((resolve) => {
      this.#process.on("error", (error) =>
        resolve({ kind: "setup", message: `${show(python)} did not start (${error.message})` }),
      );
      this.#process.on("exit", (code, signal) => {
        resolve({
          kind: "cluster",
          message: `the bridge to the cluster ${signal ? `was killed by signal ${signal}` : `exited with code ${String(code)}`}`,
        });
      });
    });
    this.#socket = this.#process.stdio[3] as Socket;
    this.#channel = new StreamChannel(this.#socket);
    void this.#listen();
  }

  /** Rejects with a `Refused`. */
  request<Body>(
    action: string,
    body: object,
    buffers: readonly Uint8Array[] = [],
    onNews?: (news: never) => void,
  ): Promise<Answer<Body>> {
    if (this.#loss) return Promise.reject(new Refused(this.#loss));
    const request = ++this.#lastRequest;
    return new Promise((resolve, reject) => {
      const settle = (outcome: Answer<unknown> | Refused): void => {
        this.#open.delete(request);
        this.#keepScriptAlive(this.#open.size > 0);
        if (outcome instanceof Refused) reject(outcome);
        else resolve(outcome as Answer<Body>);
      };
      this.#open.set(request, { settle, onNews });
      this.#keepScriptAlive(true);
      this.#channel.write({ action, request, body }, buffers);
    });
  }

  /** For what needs no answer, and does not matter once the bridge has gone. */
  tell(action: string, body: object): void {
    if (!this.#loss) this.#channel.write({ action, body });
  }

  async close(): Promise<void> {
    this.#loss ??= { kind: "cluster", message: "the cluster has been closed" };
    this.#process.ref();
    this.#socket.end();
    await Promise.race([this.#ended, delay(closingMilliseconds, undefined, { ref: false })]);
    this.#killGroup();
    await this.#ended;
  }

  async #listen(): Promise<void> {
    try {
      for (;;) {
        const { request = 0, body, refusal, isNews, sizes } = (await this.#channel.readHeader()) as Message;
        const buffers: Buffer[] = [];
        for (const size of sizes) buffers.push(await this.#channel.readBytes(size));
        if (request === 0) this.#loss ??= refusal;
        else if (isNews) this.#open.get(request)?.onNews?.(body as never);
        else this.#open.get(request)?.settle(refusal ? new Refused(refusal, buffers) : { body, buffers });
      }
    } catch {
      const ending = await this.#ended;
      const loss = (this.#loss ??= ending);
      this.#killGroup();
      if (this.#open.size > 0 && loss.kind !== "setup") await delay(stoppingMilliseconds);
      for (const { settle } of this.#open.values()) settle(new Refused(loss));
    }
  }

  /** The group is the bridge and any local cluster's processes. */
  #killGroup(): void {
    if (this.#hasKilled || this.#process.pid === undefined) return;
    this.#hasKilled = true;
    try {
      process.kill(-this.#process.pid, "SIGKILL");
    } catch {
      // All have ended already.
    }
  }

  #keepScriptAlive(keep: boolean): void {
    for (const handle of this.#loss ? [] : [this.#process, this.#socket]) {
      if (keep) handle.ref();
      else handle.unref();
    }
  }
}
