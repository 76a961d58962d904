// DuckDB runs in a process of its own. It asks for rows synchronously, from threads of libuv's small pool, which
// our own reads need; and a process can be stopped at once, and gives all its memory back.
import { type ChildProcess, spawn } from "node:child_process";
import { createRequire } from "node:module";
import type { Socket } from "node:net";

import { TilewiseError } from "../core/errors.js";
import { inPackage, readManifest } from "../core/package.js";
import { StreamReader } from "../core/streams.js";
import { youngFlag } from "../scheduler/local/workers.js";
import type { RowBatch } from "../table/columns.js";
import { decodeFrame, encodeFrame, engineDescriptor, type EngineRequest, type Frame } from "./protocol.js";

const engineScript = inPackage("dist/sql-worker.js");
const duckdbPackage = "@duckdb/node-api";

function checkInstalled(operation: string): void {
  try {
    createRequire(import.meta.url).resolve(duckdbPackage);
  } catch {
    const { peerDependencies } = readManifest();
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
  readonly #reader: StreamReader;
  readonly #ended: Promise<string>;

  constructor(operation: string) {
    checkInstalled(operation);
    // Options that suit the user's script, such as a loader or --inspect, do not suit this one.
    this.#child = spawn(process.execPath, [youngFlag, engineScript], {
      stdio: ["ignore", "ignore", "inherit", "pipe"],
      // Ctrl-C signals a whole process group, and this process must outlive the script to remove what it has spilled.
      detached: true,
      env: { ...process.env, NODE_OPTIONS: "" },
    });
    this.#ended = new Promise((resolve) => {
      this.#child.on("error", (error) => resolve(`did not start: ${error.message}`));
      this.#child.on("exit", (code, signal) => resolve(`ended with ${signal ?? `code ${code ?? ""}`}`));
    });
    this.#socket = this.#child.stdio[engineDescriptor] as Socket;
    this.#reader = new StreamReader(this.#socket);
    this.#child.unref();
  }

  async receive(): Promise<Frame<EngineRequest>> {
    const decoding = decodeFrame<EngineRequest>();
    // A result that nobody is waiting for must not keep the script alive.
    this.#socket.ref();
    try {
      for (let step = decoding.next(); ; step = decoding.next()) {
        if (step.done) return step.value;
        if (!(await this.#reader.fill(step.value)))
          throw new TilewiseError("WORKER_DIED", "sql", `DuckDB's process ${await this.stop()}`);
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
}
