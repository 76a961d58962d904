import { once } from "node:events";
import { createServer } from "node:net";

import { startMoto } from "../../scripts/moto.mjs";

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

/** moto on loopback, with a bucket named "arrays". */
export async function startS3() {
  const { port, stop } = await startMoto();
  const bucket = `http://127.0.0.1:${port}/arrays`;
  const keys = async (prefix: string) =>
    [...(await (await fetch(`${bucket}?prefix=${prefix}/`)).text()).matchAll(/<Key>(.*?)<\/Key>/g)].map(
      ([, key]) => key.slice(prefix.length + 1),
    );
  return { port, storageOptions: optionsFor(port), keys, stop };
}
