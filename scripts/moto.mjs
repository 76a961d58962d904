// An S3 server for the tests and the benchmarks.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";

import { peersFolder, peersPython } from "./setup/packages.mjs";

/** moto's S3 alone, which answers in 60% of the time, since it need not work out which service a request is for. */
const s3Server = `
from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import run_simple
run_simple("127.0.0.1", 0, create_backend_app("s3"), threaded=True)`;

/** Starts moto on loopback, with a bucket named "arrays". It picks its own port, so that nothing can take that first. */
export async function startMoto({ s3Only = false } = {}) {
  const command = s3Only ? peersPython : join(peersFolder, "bin", "moto_server");
  const parameters = s3Only ? ["-c", s3Server] : ["-H", "127.0.0.1", "-p", "0"];
  const child = spawn(command, parameters, {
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
