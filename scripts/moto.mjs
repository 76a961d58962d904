// An S3 server for the tests and the benchmarks.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";

import { peersFolder } from "./setup/packages.mjs";

/** Starts moto on loopback, with a bucket named "arrays". It picks its own port, so that nothing can take that first. */
export async function startMoto() {
  const child = spawn(join(peersFolder, "bin", "moto_server"), ["-H", "127.0.0.1", "-p", "0"], {
    stdio: ["ignore", "ignore", "pipe"],
  });
  const ended = once(child, "exit");
  /** @type {number} */
  const port = await new Promise((resolve, reject) => {
    let log = "";
    const listen = (/** @type {string} */ text) => {
      const [, found] = /Running on http:\/\/127\.0\.0\.1:(\d+)\s/.exec((log += text)) ?? [];
      if (!found) return;
      child.stderr.off("data", listen).resume();
      resolve(Number(found));
    };
    child.stderr.setEncoding("utf8").on("data", listen);
    ended.then(() => reject(new Error(`moto did not start: ${log}`)), reject);
  });
  await fetch(`http://127.0.0.1:${port}/arrays`, { method: "PUT" });
  return {
    port,
    stop: async () => {
      child.kill();
      await ended;
    },
  };
}
