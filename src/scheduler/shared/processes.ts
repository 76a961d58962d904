// What every kind of worker and child process has in common: its heap's size, and how its death is reported.
import { TilewiseError } from "../../core/errors.js";

/** The size of a worker's young generation. V8's default would let each take 48 MiB of the memory limit. */
export const youngGenerationMegabytes = 6;

/** Node's flag for the same size in a process. V8's young generation is three times its semi-space. */
export const youngGenerationFlag = `--max-semi-space-size=${youngGenerationMegabytes / 3}`;

/** A task fails once this many workers have died running it. python/tilewise_worker.py has the same number. */
export const mostDeaths = 3;

/** Says how a thread or a process ended, as the rest of a sentence about it. */
export function describeExit(code: number | null, signal?: string | null): string {
  return signal ? `was killed by signal ${signal}` : `exited with code ${String(code)}`;
}

/** The error for a task whose workers died `mostDeaths` times. `how` says how the last one ended. */
export function deathError(task: string, how: string): TilewiseError {
  const problem = `the task was tried ${mostDeaths} times, and each time its worker ended; the last one ${how}`;
  const remedy =
    'Check whether the function exits or runs out of memory; scheduler "sync" runs it where a debugger can see.';
  return new TilewiseError("WORKER_DIED", task, problem, { remedy });
}
