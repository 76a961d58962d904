// `dask scheduler` and `dask worker` on loopback, as a user would start them.
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";

import { peersPython } from "./python.js";
import { scratch, start } from "./scripts.js";

const dask = join(dirname(peersPython), "dask");
const host = "127.0.0.1";

export async function startDask({ protocol = "tcp", flags = [] as string[], env = process.env } = {}) {
  const started: ReturnType<typeof start>[] = [];
  let log = "";

  async function run(parameters: string[], ready: RegExp, options = {}) {
    const made = start(
      dask,
      [...parameters, "--host", host, "--no-dashboard", "--dashboard-address", `${host}:0`, ...flags],
      { timeout: 600_000, env, ...options },
    );
    started.push(made);
    await new Promise((resolve, reject) => {
      let own = "";
      made.child.stderr.on(
        "data",
        (text) => ((log += text), ready.test((own += text)) && resolve(undefined)),
      );
      void made.ended.then(({ stderr }) => reject(new Error(stderr)));
    });
    return made;
  }

  const listening = /Scheduler at: +(\S+)\n/;
  const scheduler = await run(["scheduler", "--port", "0", "--protocol", protocol], listening);
  const [, address] = listening.exec(log) ?? [];
  return {
    address,
    scheduler,
    log: () => log,
    addWorker: (name: string, options = {}, memory = "1GiB") =>
      run(
        [
          "worker",
          address,
          "--name",
          name,
          "--no-nanny",
          "--nthreads",
          "1",
          "--memory-limit",
          memory,
          "--local-directory",
          scratch,
        ],
        /Registered to/,
        options,
      ),
    stop: () => Promise.all(started.map(({ child, ended }) => (child.kill("SIGKILL"), ended))),
  };
}

/** A process's living children, from whichever of its threads started them. */
export function childrenOf(id: number): number[] {
  return readdirSync("/proc")
    .filter((name) => /^\d+$/.test(name))
    .map(Number)
    .filter((other) => statusOf(other)?.parent === id);
}

function statusOf(id: number) {
  try {
    const [state, parent] = readFileSync(`/proc/${id}/stat`, "utf8")
      .replace(/^.*\) /, "")
      .split(" ");
    return state === "Z" ? undefined : { parent: Number(parent) };
  } catch {
    return undefined;
  }
}

export const isRunning = (id: number) => statusOf(id) !== undefined;
export const descendantsOf = (id: number): number[] =>
  childrenOf(id).flatMap((child) => [child, ...descendantsOf(child)]);
