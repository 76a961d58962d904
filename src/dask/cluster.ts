// The public API of `tilewise/dask`: connecting to a Dask cluster, or starting one.
//
// Dask's wire protocol carries pickles, so a Python process submits graphs for us, and Dask's workers hand the
// tasks to Node processes of their own:
//
//     ClusterSession ⇄ python/bridge.py ⇄ Dask ⇄ python/tilewise_worker.py ⇄ Node child
import { randomBytes } from "node:crypto";

import { publicFunction, publicMethods } from "../core/calls.js";
import { invalid, messageOf, show, TilewiseError } from "../core/errors.js";
import { sum } from "../core/lists.js";
import { usableCores, usableMemory } from "../core/machine.js";
import { checkInteger, checkOptions, checkPath, checkText } from "../core/options.js";
import { inPackage, readManifest } from "../core/package.js";
import { checkSize } from "../core/sizes.js";
import { type Capacity, Executor, type Session } from "../scheduler/executor.js";
import { mostWorkers, type RunSettings } from "../scheduler/options.js";
import type { Recorder } from "../scheduler/recorder.js";
import { usableBytes } from "../scheduler/shared/memory-limits.js";
import { youngGenerationFlag } from "../scheduler/shared/processes.js";
import { Bridge } from "./bridge.js";
import { ClusterConnection } from "./connection.js";
import { childBudget, ClusterSession } from "./session.js";

/** The files for a TLS connection, as Dask's `Security` takes them. */
export interface TlsOptions {
  readonly caFile: string | URL;
  readonly clientCert: string | URL;
  /** The client's private key, which is needed unless the certificate's file holds it too. */
  readonly clientKey?: string | URL | undefined;
}

/** The options that say where Python, Node and tilewise are, and how long to wait. */
interface Programs {
  /** The Python that runs the bridge, which must have Dask. Default: `python3` from `PATH`. */
  readonly python?: string | undefined;
  /** The Node program on the workers. Default: `node` from each one's `PATH`. */
  readonly node?: string | undefined;
  /** The folder of tilewise on the workers. Default: the same path as here, else found from their working folders. */
  readonly tilewise?: string | undefined;
  /** How long to wait for the scheduler, in milliseconds. Default: 10,000. */
  readonly timeout?: number | undefined;
}

/** The options for joining a running cluster. */
export interface ConnectOptions extends Programs {
  /** The files for a cluster that uses TLS. Default: Dask's own configuration. */
  readonly tls?: TlsOptions | undefined;
}

/** The options for starting a cluster on this machine. */
export interface LocalClusterOptions extends Programs {
  /** The number of Dask workers. Default: one for each core. */
  readonly workers?: number | undefined;
  /** The number of tasks that each worker runs at once. Default: 1. */
  readonly threadsPerWorker?: number | undefined;
  /** Each worker's limit: bytes, or a size such as `"2GiB"`. Default: the machine's memory, shared out. */
  readonly memoryLimit?: number | string | undefined;
}

/** The bridge's reply to "connect". */
interface ClusterAddresses {
  readonly address: string;
  readonly dashboard: string | null;
}

/** A connection to a Dask cluster, to give as the option `scheduler`. */
export class Cluster extends Executor {
  /** The address of Dask's scheduler. */
  readonly address: string;
  /** The URL of Dask's dashboard, if it has one. */
  readonly dashboard: string | undefined;
  readonly #connection: ClusterConnection;

  static {
    publicMethods(this);
  }

  /** @internal */
  constructor(connection: ClusterConnection, { address, dashboard }: ClusterAddresses) {
    super();
    this.address = address;
    this.dashboard = dashboard ?? undefined;
    this.#connection = connection;
  }

  /** @internal */
  capacity(settings: RunSettings): Capacity {
    const workers = Math.min(
      settings.workers,
      sum(this.#connection.workers.map(({ threads }) => threads)) || 1,
    );
    return { workers, usableBytes: workers * usableBytes(childBudget(this.#connection.workers, settings)) };
  }

  /** @internal */
  open(settings: RunSettings, recorder: Recorder): Session {
    return new ClusterSession(this.#connection, settings, recorder);
  }

  /** Ends our work and frees our results. A cluster that we started ends too; any other goes on. */
  async close(): Promise<void> {
    return this.#connection.bridge.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  override toString(): string {
    return `Cluster { ${this.address} }`;
  }
}

const operation = "connectDask";
const programNames = ["python", "node", "tilewise", "timeout"] as const;

function checkTls(given: TlsOptions | undefined): object | undefined {
  if (given === undefined) return undefined;
  const {
    caFile,
    clientCert,
    clientKey = clientCert,
  } = checkOptions(operation, given, ["caFile", "clientCert", "clientKey"]);
  const paths = Object.entries({ caFile, clientCert, clientKey }).map(([name, path]) => {
    // Dask treats text with line breaks as the key itself, which no error may show.
    if (typeof path === "string" && path.includes("\n"))
      throw new TilewiseError(
        "INVALID_ARGUMENT",
        operation,
        `${name} must be the path of a file, not its content`,
      );
    return [name, checkPath(operation, name, path)] as const;
  });
  return Object.fromEntries(paths);
}

/** Checks the arguments of either overload. It gives the options, and the bridge's description of the cluster. */
function checkTarget(first: unknown, second: unknown): [Programs, object] {
  if (typeof first === "string" || first instanceof URL) {
    const given = checkOptions(operation, second as ConnectOptions | undefined, [...programNames, "tls"]);
    if (first === "") throw invalid(operation, "the address", 'such as "tcp://host:8786"', first);
    return [given, { address: checkText(operation, "the address", String(first)), tls: checkTls(given.tls) }];
  }
  if (second !== undefined) {
    throw new TilewiseError("INVALID_ARGUMENT", operation, "without an address, it takes one argument", {
      remedy: "Give all the options in that one object.",
    });
  }
  const given = checkOptions(operation, first as LocalClusterOptions | undefined, [
    "workers",
    "threadsPerWorker",
    "memoryLimit",
    ...programNames,
  ]);
  const workers = checkInteger(operation, "workers", given.workers ?? usableCores(), 1);
  const threads = checkInteger(operation, "threadsPerWorker", given.threadsPerWorker ?? 1, 1);
  if (workers * threads > mostWorkers)
    throw invalid(operation, "the number of threads", `at most ${mostWorkers}`, workers * threads);
  return [
    given,
    {
      workers,
      threads,
      memoryLimit: checkSize(operation, "memoryLimit", given.memoryLimit ?? usableMemory() / workers),
    },
  ];
}

/**
 * Starts the bridge. `spawn` throws for a malformed path, though it reports other failures later, through the bridge.
 */
function startBridge(python: string): Bridge {
  try {
    return new Bridge(python);
  } catch (error) {
    throw new TilewiseError("SETUP", operation, `${show(python)} did not start (${messageOf(error)})`, {
      remedy: "Name a Python that has Dask with the option python.",
    });
  }
}

/** Joins a running Dask cluster. Whoever can reach its port can run any code on it. */
function connect(address: string | URL, options?: ConnectOptions): Promise<Cluster>;
/** Starts a Dask cluster on this machine's loopback address. */
function connect(options?: LocalClusterOptions): Promise<Cluster>;
async function connect(first?: unknown, second?: unknown): Promise<Cluster> {
  const [{ python = "python3", node = "node", tilewise, timeout = 10_000 }, target] = checkTarget(
    first,
    second,
  );
  const key = randomBytes(32);
  const setup = {
    version: readManifest().version,
    node: checkText(operation, "node", node),
    package: checkText(operation, "tilewise", tilewise ?? inPackage("")),
    search: tilewise === undefined,
    directory: process.cwd(),
    key: key.toString("hex"),
    flags: [youngGenerationFlag],
  };
  const seconds = checkInteger(operation, "timeout", timeout, 1) / 1000;
  if (checkText(operation, "python", python) === "") throw invalid(operation, "python", "a command", python);
  const connection = new ClusterConnection(startBridge(python), key);
  try {
    const { body } = await connection.request<ClusterAddresses>(operation, "connect", {
      ...target,
      setup,
      seconds,
    });
    await connection.checkWorkers(operation);
    return new Cluster(connection, body);
  } catch (error) {
    await connection.bridge.close();
    throw error;
  }
}

/** Joins a running Dask cluster, or starts one on this machine. Whoever can reach its port can run any code on it. */
export const connectDask = publicFunction("connectDask", connect);
