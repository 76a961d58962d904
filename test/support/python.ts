import { spawn } from "node:child_process";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";

import { afterAll } from "vitest";

import { type Cells, constructorOf } from "./cells.js";
import { freshPath } from "./scripts.js";

export const peersPython = fileURLToPath(new URL("../../build/peers/bin/python", import.meta.url));

/** Larger arrays cross in files, which their reader removes. Base64 in JSON is ten times slower. */
const inlineBytes = 2 ** 18;

function encode(_name, value) {
  if (typeof value === "bigint") return { $int: String(value) };
  if (typeof value === "number" && (!Number.isFinite(value) || Object.is(value, -0))) {
    return { $float: Object.is(value, -0) ? "-0.0" : String(value) };
  }
  if (!ArrayBuffer.isView(value?.data)) return value;
  const { buffer, byteOffset, byteLength } = value.data;
  const bytes = Buffer.from(buffer, byteOffset, byteLength);
  const { dtype, shape } = value;
  if (byteLength <= inlineBytes) return { $array: bytes.toString("base64"), dtype, shape };
  const path = freshPath();
  writeFileSync(path, bytes);
  return { $file: path, dtype, shape };
}

function decode(_name, value) {
  if (value?.$array === undefined && value?.$file === undefined) return value;
  const bytes = value.$file ? readFileSync(value.$file) : Buffer.from(value.$array, "base64");
  if (value.$file) rmSync(value.$file);
  const data = new (constructorOf(value.dtype))(new Uint8Array(bytes).buffer);
  return { dtype: value.dtype, shape: value.shape, data } satisfies Cells;
}

let peer;

function start() {
  const script = fileURLToPath(new URL("peer.py", import.meta.url));
  const child = spawn(peersPython, [script], {
    stdio: ["pipe", "pipe", "inherit"],
    env: { ...process.env, PYTHONDONTWRITEBYTECODE: "1", LD_PRELOAD: "", OPENBLAS_NUM_THREADS: "1" },
  });
  return { child, lines: createInterface({ input: child.stdout })[Symbol.asyncIterator]() };
}

afterAll(() => peer?.child.stdin.end());

/** Runs code with NumPy and TileDB-Py, and gives what it left in `result`. Arrays cross as `Cells`. */
export async function python(code: string, values = {}): Promise<any> {
  peer ??= start();
  const indent = /^\n( *)/.exec(code)?.[1] ?? "";
  peer.child.stdin.write(
    `${JSON.stringify({ code: code.replaceAll(`\n${indent}`, "\n"), values }, encode)}\n`,
  );
  const { value, done } = await peer.lines.next();
  if (done) throw new Error("the Python peer has ended");
  const reply = JSON.parse(value, decode);
  if (reply.error) throw new Error(reply.error);
  return reply.result;
}
