// A run's progress, report and trace.
import { type FileHandle, open } from "node:fs/promises";

import { messageOf, TaskError, TilewiseError } from "../core/errors.js";
import { getOrInsert } from "../core/lists.js";
import type { ReaderUse } from "../core/storage.js";
import { ProgressBar } from "../display/progress.js";
import { type IoCounts, noIo, noteReader, type Operation } from "../graph/task.js";
import type { RunSettings } from "./options.js";

/** The measurements of one run. */
export interface Report {
  readonly tasks: number;
  /** Bytes of the TileDB tiles that reads touched, after decompression. A tile that is read in slabs counts by those. */
  readonly bytesRead: number;
  /** Bytes of the cells written to TileDB, before compression. */
  readonly bytesWritten: number;
  /** For each array that was read, the reader that served it. One that changed readers is listed twice. */
  readonly readers: readonly ReaderUse[];
  /** The most that was charged to the memory budget at once. */
  readonly peakBytes: number;
  readonly spilledBytes: number;
  readonly milliseconds: number;
  /** By name: how many tasks ran, and their time added up. */
  readonly operations: Readonly<Record<string, { readonly tasks: number; readonly milliseconds: number }>>;
  /** Functions that could not be serialised, and so ran on the calling thread. */
  readonly ranLocally: readonly { readonly name: string; readonly reason: string }[];
}

/** The time in milliseconds, on a clock that all threads and processes of a machine share. */
export const clock = (): number => performance.timeOrigin + performance.now();

type TraceEvent = readonly [name: string, workerId: number, start: number, milliseconds: number];

/** A trace is written in slices of this many events, since a million would not fit one string. */
const eventsPerSlice = 10_000;

/** Calls a user's callback, and reports what it throws as the user's error. */
function callBack<T>(name: string, callback: (value: T) => void, value: T): void {
  try {
    callback(value);
  } catch (error) {
    throw new TaskError(name, error);
  }
}

/** Collects what happens in a run, for its progress bar, its report and its trace. */
export class Recorder {
  readonly io = noIo();
  peakBytes = 0;
  spilledBytes = 0;

  readonly #settings: RunSettings;
  readonly #started = clock();
  readonly #operations = new Map<string, { tasks: number; milliseconds: number }>();
  readonly #ranLocally = new Map<string, { name: string; reason: string }>();
  readonly #bar: ProgressBar | undefined;
  readonly #trace: { file: FileHandle; events: TraceEvent[] } | undefined;
  #done = 0;
  #total = 0;

  /** Opens the trace file first, so that a bad path costs no work. */
  static async start(settings: RunSettings): Promise<Recorder> {
    if (settings.trace === undefined) return new Recorder(settings, undefined);
    try {
      return new Recorder(settings, await open(settings.trace, "w"));
    } catch (cause) {
      throw traceError(settings, cause);
    }
  }

  private constructor(settings: RunSettings, traceFile: FileHandle | undefined) {
    this.#settings = settings;
    this.#bar = settings.progress === true ? new ProgressBar() : undefined;
    this.#trace = traceFile && { file: traceFile, events: [] };
  }

  /** Adds to the number of tasks that the progress counts towards. */
  expect(tasks: number): void {
    this.#total += tasks;
  }

  /** Records a task that has ended. `workerId` is its row in the trace, and is 0 for the calling thread. */
  recordTask(operation: Operation, workerId: number, start: number, milliseconds: number): void {
    const { name } = operation;
    const totals = getOrInsert(this.#operations, name, () => ({ tasks: 0, milliseconds: 0 }));
    totals.tasks++;
    totals.milliseconds += milliseconds;
    if ("reason" in operation && operation.reason !== undefined) {
      this.#ranLocally.set(name + operation.reason, { name, reason: operation.reason });
    }
    this.#trace?.events.push([name, workerId, start, milliseconds]);
    this.#done++;
  }

  addIo({ bytesRead, bytesWritten, readers }: IoCounts): void {
    for (const use of readers) noteReader(this.io, use);
    this.io.bytesRead += bytesRead;
    this.io.bytesWritten += bytesWritten;
  }

  reportProgress(): void {
    const progress = { done: this.#done, total: this.#total };
    this.#bar?.update(progress);
    if (typeof this.#settings.progress === "function")
      callBack("progress", this.#settings.progress, progress);
  }

  report(): void {
    if (!this.#settings.onReport) return;
    callBack("onReport", this.#settings.onReport, {
      tasks: this.#done,
      ...this.io,
      peakBytes: this.peakBytes,
      spilledBytes: this.spilledBytes,
      milliseconds: clock() - this.#started,
      operations: Object.fromEntries(this.#operations),
      ranLocally: [...this.#ranLocally.values()],
    });
  }

  /** Ends the bar and writes the trace, whether or not the run succeeded. */
  async close(): Promise<void> {
    this.#bar?.close();
    if (!this.#trace) return;
    try {
      for (const text of this.#traceText(this.#trace.events)) await this.#trace.file.appendFile(text);
    } catch (cause) {
      throw traceError(this.#settings, cause);
    } finally {
      await this.#trace.file.close();
    }
  }

  /** The trace in Chrome's JSON format, whose times are whole microseconds. */
  *#traceText(events: readonly TraceEvent[]): Generator<string> {
    const microseconds = (milliseconds: number): number => Math.max(0, Math.round(milliseconds * 1000));
    yield '{"traceEvents":[\n';
    for (let first = 0; first < events.length; first += eventsPerSlice) {
      const lines = events
        .slice(first, first + eventsPerSlice)
        .map(([name, workerId, start, milliseconds]) => {
          const ts = microseconds(start - this.#started);
          return JSON.stringify({
            name,
            ph: "X",
            pid: 1,
            tid: workerId,
            ts,
            dur: microseconds(milliseconds),
          });
        });
      yield (first > 0 ? ",\n" : "") + lines.join(",\n");
    }
    yield "\n]}\n";
  }
}

function traceError({ operation, trace }: RunSettings, cause: unknown): TilewiseError {
  return new TilewiseError("STORAGE", operation, `the trace cannot be written: ${messageOf(cause)}`, {
    received: trace,
    cause,
  });
}
