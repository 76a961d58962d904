// moto on loopback, behind a proxy that makes every request take 30 ms longer.
//
// The proxy answers reads of the cells from its own memory. moto would load the whole object for each range, on
// the same cores as the readers, and the benchmark would measure that.
import { once } from "node:events";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { createServer, request } from "node:http";
import { join } from "node:path";

import { startMoto } from "../scripts/moto.mjs";

const latencyMilliseconds = 30;
const host = "127.0.0.1";

/** @param {import("node:http").Server} server */
async function listen(server) {
  await once(server.listen(0, host), "listening");
  return /** @type {import("node:net").AddressInfo} */ (server.address()).port;
}

/**
 * Serves a local array as s3://arrays/u, and puts the options for reaching it in BENCH_STORE.
 * @param {string} array
 * @returns {Promise<() => Promise<void>>} What stops it.
 */
export async function startStore(array) {
  const { port, stop } = await startMoto();

  /** @type {Map<string, Buffer<ArrayBuffer>>} */
  const cells = new Map();
  for (const name of readdirSync(array, { recursive: true, encoding: "utf8" })) {
    if (!statSync(join(array, name)).isFile()) continue;
    const [path, body] = [`/arrays/u/${name}`, readFileSync(join(array, name))];
    await fetch(`http://${host}:${port}${path}`, { method: "PUT", body });
    if (name.endsWith("a0.tdb")) cells.set(path, body);
  }

  const proxy = createServer((incoming, outgoing) => {
    const { method, url: path = "", headers } = incoming;
    const [object, [, first, last] = []] = [
      cells.get(path),
      /bytes=(\d+)-(\d+)/.exec(headers.range ?? "") ?? undefined,
    ];
    setTimeout(() => {
      if (object && first && last) {
        const body = object.subarray(Number(first), Number(last) + 1);
        outgoing
          .writeHead(206, {
            "content-length": body.length,
            "content-range": `bytes ${first}-${last}/${object.length}`,
          })
          .end(body);
      } else {
        incoming.pipe(
          request({ host, port, method, path, headers }, (answer) =>
            answer.pipe(outgoing.writeHead(answer.statusCode ?? 502, answer.headers)),
          ),
        );
      }
    }, latencyMilliseconds);
  });
  process.env["BENCH_STORE"] = JSON.stringify({
    "vfs.s3.endpoint_override": `${host}:${await listen(proxy)}`,
    "vfs.s3.scheme": "http",
    "vfs.s3.use_virtual_addressing": "false",
    "vfs.s3.region": "us-east-1",
    "vfs.s3.aws_access_key_id": "testing",
    "vfs.s3.aws_secret_access_key": "testing",
  });
  return async () => {
    proxy.close().closeAllConnections();
    await stop();
  };
}
