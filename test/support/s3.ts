import { spawn } from "node:child_process";
import { once } from "node:events";
import http from "node:http";
import { createServer } from "node:net";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";

import { peersPython } from "./python.js";

/** A port on which nothing listens. */
export async function closedPort(): Promise<number> {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as any;
  await new Promise((resolve) => server.close(resolve));
  return port;
}

export const secret = "not-a-real-secret-1234567890";

export const optionsFor = (port: number) => ({
  "vfs.s3.endpoint_override": `127.0.0.1:${port}`,
  "vfs.s3.scheme": "http",
  "vfs.s3.use_virtual_addressing": "false",
  "vfs.s3.region": "us-east-1",
  "vfs.s3.aws_access_key_id": "testing",
  "vfs.s3.aws_secret_access_key": secret,
});

/** Passes requests on to a store, after `before` has seen each. That may say "drop", or give a status and an error code. */
async function startProxy(port: number, before: (incoming) => unknown) {
  const server = http
    .createServer((incoming, outgoing) => {
      void Promise.resolve(before(incoming)).then((verdict) => {
        if (verdict === "drop") return incoming.destroy();
        if (Array.isArray(verdict)) {
          const [status, code] = verdict;
          return incoming
            .resume()
            .on("end", () => outgoing.writeHead(status).end(`<Error><Code>${code}</Code></Error>`));
        }
        const { method, url: path, headers } = incoming;
        // Each request gets a new connection, since curl would silently resend one that was dropped on a reused one.
        const forwarded = http.request({ host: "127.0.0.1", port, method, path, headers }, (answer) =>
          answer.pipe(outgoing.writeHead(answer.statusCode, { ...answer.headers, connection: "close" })),
        );
        return incoming.pipe(forwarded.on("error", () => outgoing.destroy()));
      });
    })
    .listen(0, "127.0.0.1");
  await once(server, "listening");
  return {
    storageOptions: optionsFor((server.address() as any).port),
    close: () => server.close().closeAllConnections(),
  };
}

const authorization = "AWS4-HMAC-SHA256 Credential=testing/20240101/us-east-1/s3/aws4_request, Signature=0";

async function startServer() {
  const script = fileURLToPath(new URL("s3_server.py", import.meta.url));
  const child = spawn(peersPython, [script], { stdio: ["ignore", "pipe", "inherit"] });
  const ended = once(child, "exit");
  const { value, done } = await createInterface({ input: child.stdout })[Symbol.asyncIterator]().next();
  if (done) throw new Error("moto did not start");
  const stop = async () => {
    child.kill();
    await ended;
  };
  return { port: Number(value), stop };
}

/** moto on loopback, with a bucket named "arrays". */
export async function startS3() {
  const { port, stop } = await startServer();
  const bucket = `http://127.0.0.1:${port}/arrays`;
  await fetch(bucket, { method: "PUT" });
  const keys = async (prefix: string) =>
    [...(await (await fetch(`${bucket}?prefix=${prefix}/`)).text()).matchAll(/<Key>(.*?)<\/Key>/g)].map(
      ([, key]) => key.slice(prefix.length + 1),
    );
  return {
    port,
    /** One request for an object. moto checks no signature, but refuses some requests that have none. */
    request: (key: string, method: string, body?: string) =>
      fetch(`${bucket}/${key}`, { method, body: body && Buffer.from(body), headers: { authorization } }),
    storageOptions: optionsFor(port),
    keys,
    stop,
    startProxy: (before: (incoming) => unknown) => startProxy(port, before),
  };
}
