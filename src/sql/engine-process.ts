// DuckDB runs in a process of its own. It asks for rows synchronously, from threads of libuv's small pool, which
// our own reads need; and a process can be stopped at once, and gives all its memory back.
import { type ChildProcess, spawn } from "node:child_process";
import { createRequire } from "node:module";
import type { Socket } from "node:net";
import { fileURLToPath } from "node:url";

import { TilewiseError } from "../core/errors.js";
import { noBytes, type RowBatch } from "../table/columns.js";
import { decodeFrame, encodeFrame, engineDescriptor, type EngineRequest, type Frame } from "./protocol.js";

const engineScript = fileURLToPath(new URL("../sql-worker.js", import.meta.url));
const duckdbPackage = "@duckdb/node-api";

function checkInstalled(operation: string): void {
  const load = createRequire(import.meta.url);
  try {
    load.resolve(duckdbPackage);
  } catch {
    const { peerDependencies } = load("../../package.json") as { peerDependencies: Record<string, string> };
    throw new TilewiseError(
      "SETUP",
      operation,
      `SQL needs the package ${duckdbPackage}, which is not installed`,
      { remedy: `Run "npm install --save-exact ${duckdbPackage}@${peerDependencies[duckdbPackage] ?? ""}".` },
    );
  }
}

export class EngineProcess {
  readonly #child: ChildProcess;
  readonly #socket: Socket;
  readonly #chunks: AsyncIterator<Buffer, undefined>;
  readonly #ended: Promise<string>;
  #unread: Uint8Array = noBytes;

  constructor(operation: string) {
    checkInstalled(operation);
    // Options that suit the user's script, such as a loader or --inspect, do not suit this one.
    this.#child = spawn(process.execPath, [engineScript], {
      stdio: ["ignore", "ignore", "inherit", "pipe"],
      env: { ...process.env, NODE_OPTIONS: "" },
    });
    this.#ended = new Promise((resolve) => {
      this.#child.on("error", (error) => resolve(`did not start: ${error.message}`));
      this.#child.on("exit", (code, signal) => resolve(`ended with ${signal ?? `code ${code ?? ""}`}`));
    });
    this.#socket = (this.#child.stdio[engineDescriptor] as Socket).on("error", () => undefined);
    this.#chunks = this.#socket[Symbol.asyncIterator]() as AsyncIterator<Buffer, undefined>;
    this.#child.unref();
  }

  async receive(): Promise<Frame<EngineRequest>> {
    const decoding = decodeFrame<EngineRequest>();
    // A result that nobody is waiting for must not keep the script alive.
    this.#socket.ref();
    try {
      for (let step = decoding.next(); ; step = decoding.next()) {
        if (step.done) return step.value;
        await this.#fill(step.value);
      }
    } finally {
      this.#socket.unref();
    }
  }

  answer(message: unknown, batch?: RowBatch): void {
    for (const piece of encodeFrame(message, batch)) this.#socket.write(piece);
  }

  readonly stop = async (): Promise<string> => {
    this.#child.ref();
    this.#child.kill("SIGKILL");
    this.#socket.destroy();
    return this.#ended;
  };

  async #fill(target: Uint8Array): Promise<void> {
    for (let filled = 0; filled < target.length;) {
      const chunk =
        this.#unread.length > 0 ? this.#unread : (await this.#chunks.next().catch(() => undefined))?.value;
      if (!chunk) throw new TilewiseError("WORKER_DIED", "sql", `DuckDB's process ${await this.stop()}`);
      const count = Math.min(chunk.length, target.length - filled);
      target.set(chunk.subarray(0, count), filled);
      [filled, this.#unread] = [filled + count, chunk.subarray(count)];
    }
  }
}
