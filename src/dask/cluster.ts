import { randomBytes } from "node:crypto";

import { publicFunction, publicMethods } from "../core/calls.js";
import { invalid, messageOf, show, TilewiseError } from "../core/errors.js";
import { sum } from "../core/lists.js";
import { usableCores, usableMemory } from "../core/machine.js";
import { checkInteger, checkOptions, checkPath, checkText } from "../core/options.js";
import { inPackage, readManifest } from "../core/package.js";
import { checkSize } from "../core/sizes.js";
import { type Capacity, Executor, type Session } from "../scheduler/executor.js";
import { usableBytes } from "../scheduler/local/budget.js";
import { youngFlag } from "../scheduler/local/workers.js";
import { mostWorkers, type RunSettings } from "../scheduler/options.js";
import type { Recorder } from "../scheduler/recorder.js";
import { Bridge } from "./bridge.js";
import { Link } from "./link.js";
import { childBudget, ClusterSession } from "./session.js";

/** The files of Dask's `Security`. */
export interface TlsOptions {
  readonly caFile: string | URL;
  readonly clientCert: string | URL;
  /** Needed unless the certificate's file holds the key too. */
  readonly clientKey?: string | URL | undefined;
}

interface Programs {
  /** The Python that runs the bridge, which must have Dask. Default: `python3` from `PATH`. */
  readonly python?: string | undefined;
  /** Node on the workers. Default: `node` from each one's `PATH`. */
  readonly node?: string | undefined;
  /** The folder of tilewise on the workers. Default: the same path as here, else found from their working folders. */
  readonly tilewise?: string | undefined;
  /** How long to wait for the scheduler, in milliseconds. Default: 10,000. */
  readonly timeout?: number | undefined;
}

export interface ConnectOptions extends Programs {
  /** Default: Dask's own configuration. */
  readonly tls?: TlsOptions | undefined;
}

export interface LocalClusterOptions extends Programs {
  /** Default: one for each core. */
  readonly workers?: number | undefined;
  /** Default: 1. */
  readonly threadsPerWorker?: number | undefined;
  /** For each worker: bytes, or a size such as `"2GiB"`. Default: the machine's, shared out. */
  readonly memoryLimit?: number | string | undefined;
}

interface Welcome {
  readonly address: string;
  readonly dashboard: string | null;
}

/** A connection to a Dask cluster, to give as the option `scheduler`. */
export class Cluster extends Executor {
  /** The scheduler's. */
  readonly address: string;
  /** The URL of Dask's dashboard, if it has one. */
  readonly dashboard: string | undefined;
  readonly #link: Link;

  static {
    publicMethods(this);
  }

  /** @internal */
  constructor(link: Link, { address, dashboard }: Welcome) {
    super();
    this.address = address;
    this.dashboard = dashboard ?? undefined;
    this.#link = link;
  }

  /** @internal */
  capacity(settings: RunSettings): Capacity {
    const workers = Math.min(settings.workers, sum(this.#link.workers.map(({ threads }) => threads)) || 1);
    return { workers, usableBytes: workers * usableBytes(childBudget(this.#link.workers, settings)) };
  }

  /** @internal */
  open(settings: RunSettings, recorder: Recorder): Session {
    return new ClusterSession(this.#link, settings, recorder);
  }

  /** Ends our work and frees our results. A cluster that we started ends too; any other goes on. */
  async close(): Promise<void> {
    return this.#link.bridge.close();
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
    // Dask takes text with line breaks for the key itself, which no error may show.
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

/** Node reports most failures to start a program later, as the bridge does, but throws for a malformed path. */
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
    searches: tilewise === undefined,
    directory: process.cwd(),
    key: key.toString("hex"),
    flags: [youngFlag],
  };
  const seconds = checkInteger(operation, "timeout", timeout, 1) / 1000;
  if (checkText(operation, "python", python) === "") throw invalid(operation, "python", "a command", python);
  const link = new Link(startBridge(python), key);
  try {
    const { body } = await link.ask<Welcome>(operation, "connect", { ...target, setup, seconds });
    await link.checkWorkers(operation);
    return new Cluster(link, body);
  } catch (error) {
    await link.bridge.close();
    throw error;
  }
}

/** Joins a running Dask cluster, or starts one on this machine. Whoever can reach its port can run any code on it. */
export const connectDask = publicFunction("connectDask", connect);
