// Starts DuckDB in a process of its own, and exchanges messages with it.
//
// A thread would not do. DuckDB asks for rows synchronously, from the threads of libuv's small pool, which our own
// reads need. A process can also be stopped at once, and gives all its memory back.
import { type ChildProcess, spawn } from "node:child_process";
import { createRequire } from "node:module";
import type { Socket } from "node:net";

import { TilewiseError } from "../core/errors.js";
import { inPackage, readManifest } from "../core/package.js";
import { StreamReader } from "../core/streams.js";
import { readMessage } from "../scheduler/shared/frames.js";
import { youngGenerationFlag } from "../scheduler/shared/processes.js";
import type { RowBatch } from "../table/columns.js";
import {
  decodeEngineMessage,
  encodeEngineMessage,
  engineDescriptor,
  type EngineMessage,
  type EngineRequest,
} from "./protocol.js";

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

/** The DuckDB process of one query. */
export class EngineProcess {
  readonly #child: ChildProcess;
  readonly #socket: Socket;
  readonly #reader: StreamReader;
  readonly #ended: Promise<string>;

  constructor(operation: string) {
    checkInstalled(operation);
    // Node's options for the user's script, such as a loader or --inspect, do not suit this one, so none are passed on.
    this.#child = spawn(process.execPath, [youngGenerationFlag, engineScript], {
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

  /** Waits for the process's next request. It throws if the process has ended. */
  async receive(): Promise<EngineMessage<EngineRequest>> {
    // The socket keeps the script alive only while someone is waiting for the result.
    this.#socket.ref();
    try {
      const message = await readMessage(this.#reader, decodeEngineMessage<EngineRequest>());
      if (!message) throw new TilewiseError("WORKER_DIED", "sql", `DuckDB's process ${await this.stop()}`);
      return message;
    } finally {
      this.#socket.unref();
    }
  }

  reply(body: unknown, batch?: RowBatch): void {
    for (const bytes of encodeEngineMessage(body, batch)) this.#socket.write(bytes);
  }

  /** Kills the process, and says how it ended. */
  readonly stop = async (): Promise<string> => {
    this.#child.ref();
    this.#child.kill("SIGKILL");
    this.#socket.destroy();
    return this.#ended;
  };
}
