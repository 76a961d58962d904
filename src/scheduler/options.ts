// The options of a run, their checks, and their defaults.
import { tmpdir } from "node:os";
import { resolve } from "node:path";

import { publicFunction } from "../core/calls.js";
import { invalid } from "../core/errors.js";
import { usableCores, usableMemory } from "../core/machine.js";
import {
  checkChoice,
  checkFlag,
  checkInteger,
  checkOptions,
  checkPath,
  checkSignal,
} from "../core/options.js";
import { checkSize } from "../core/sizes.js";
import type { Progress } from "../display/progress.js";
import { Executor } from "./executor.js";
import type { Report } from "./recorder.js";

const schedulers = ["threads", "processes", "sync"] as const;
export type SchedulerName = (typeof schedulers)[number];

/** What every call that computes accepts. `configure` sets the defaults. */
export interface RunOptions {
  /** Where tasks run: here, or on a cluster from `connectDask`. Default: `"threads"`. */
  readonly scheduler?: SchedulerName | Executor | undefined;
  /** The most tasks in progress at once. Default: the cores this process may use, or all of a cluster. */
  readonly workers?: number | undefined;
  /** Bytes, or a size such as `"512MiB"`. Default: half the memory this process may use. */
  readonly memoryLimit?: number | string | undefined;
  readonly signal?: AbortSignal | undefined;
  /** Further tries for a task that throws. Default: 0. */
  readonly retries?: number | undefined;
  /** `true` draws a bar, in a notebook or on standard error. */
  readonly progress?: boolean | ((progress: Progress) => void) | undefined;
  /** `false` runs the graph as written. */
  readonly optimize?: boolean | undefined;
  /** Where blocks go when the budget is full. Default: the system's temporary folder. */
  readonly spillDirectory?: string | URL | undefined;
  /** Receives the report of a run that succeeded. */
  readonly onReport?: ((report: Report) => void) | undefined;
  /** A file to receive a Chrome trace of the run. */
  readonly trace?: string | URL | undefined;
}

/** A run's options, checked and with their defaults filled in. */
export interface RunSettings {
  /** The name of the call that computes, for errors. */
  readonly operation: string;
  readonly scheduler: SchedulerName | Executor;
  readonly workers: number;
  readonly memoryLimit: number;
  readonly signal: AbortSignal | undefined;
  readonly retries: number;
  readonly progress: boolean | ((progress: Progress) => void);
  readonly optimize: boolean;
  readonly spillDirectory: string;
  readonly onReport: ((report: Report) => void) | undefined;
  readonly trace: string | undefined;
}

/** The largest value of `workers`. On a cluster it is the default, and means no limit. */
export const mostWorkers = 1024;

const checks: {
  [Name in keyof RunOptions]-?: (operation: string, name: string, value: unknown) => RunSettings[Name];
} = {
  scheduler: (operation, name, value) =>
    value instanceof Executor ? value : checkChoice(operation, name, value, schedulers),
  workers(operation, name, value) {
    if (checkInteger(operation, name, value, 1) <= mostWorkers) return Number(value);
    throw invalid(operation, name, `at most ${mostWorkers}`, value);
  },
  memoryLimit: checkSize,
  signal: checkSignal,
  retries: (operation, name, value) => checkInteger(operation, name, value, 0),
  progress(operation, name, value) {
    if (typeof value === "boolean" || typeof value === "function") return value as RunSettings["progress"];
    throw invalid(operation, name, "true, false or a function", value);
  },
  optimize: (operation, name, value) => checkFlag(operation, name, value, true),
  spillDirectory: checkPath,
  onReport(operation, name, value) {
    if (typeof value === "function") return value as RunSettings["onReport"];
    throw invalid(operation, name, "a function", value);
  },
  trace: checkPath,
};

export const runOptionNames = Object.keys(checks) as readonly (keyof RunOptions)[];

function checkGiven(operation: string, options: RunOptions): Partial<RunSettings> {
  const given = runOptionNames.filter((name) => options[name] !== undefined);
  return Object.fromEntries(given.map((name) => [name, checks[name](operation, name, options[name])]));
}

/** The defaults that `configure` has set. */
let configured: Partial<RunSettings> = {};

/** Sets defaults for every later computation. An option given as `undefined` returns to its built-in default. */
export const configure = publicFunction("configure", (options: RunOptions): void => {
  const given = checkGiven("configure", checkOptions("configure", options, runOptionNames));
  const unchanged = Object.entries(configured).filter(
    ([name]) => !Object.hasOwn(Object(options) as object, name),
  );
  configured = { ...Object.fromEntries(unchanged), ...given };
});

/** The settings of a run. The caller has checked the options' names, since it may take others too. */
export function settingsFrom(operation: string, options: RunOptions): RunSettings {
  const given = { ...configured, ...checkGiven(operation, options) };
  return {
    operation,
    scheduler: "threads",
    workers: given.scheduler instanceof Executor ? mostWorkers : usableCores(),
    memoryLimit: Math.floor(usableMemory() / 2),
    signal: undefined,
    retries: 0,
    progress: false,
    optimize: true,
    spillDirectory: resolve(tmpdir()),
    onReport: undefined,
    trace: undefined,
    ...given,
  };
}

export function checkRunOptions(operation: string, options: RunOptions | undefined): RunSettings {
  return settingsFrom(operation, checkOptions(operation, options, runOptionNames));
}
