// Set-up runs before any package is installed, so its scripts import Node's own modules only.
import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const root = fileURLToPath(new URL("../..", import.meta.url));
export const buildFolder = join(root, "build");

/** A failure that the user can mend, shown without a stack. */
export class SetupError extends Error {}

/**
 * Runs a command in the checkout, and shows its output only if it fails.
 * @param {string} command
 * @param {string[]} parameters
 * @param {string} [remedy]
 * @returns {Promise<void>}
 */
export function run(command, parameters, remedy = "") {
  return new Promise((resolve, reject) => {
    const child = spawn(command, parameters, { cwd: root, stdio: ["ignore", "pipe", "pipe"] });
    let output = "";
    for (const stream of [child.stdout, child.stderr]) {
      stream.setEncoding("utf8").on("data", (/** @type {string} */ text) => (output += text));
    }
    child.on("error", (error) => {
      reject(new SetupError(`could not start ${command}: ${error.message}\n${remedy}`));
    });
    child.on("close", (code) => {
      if (code === 0) resolve();
      else reject(new SetupError(`${[command, ...parameters].join(" ")}\n${output}${remedy}`));
    });
  });
}

/**
 * The files under a folder of the checkout, as paths from its root.
 * @param {string} folder
 * @param {RegExp} pattern
 * @returns {string[]}
 */
export function listFiles(folder, pattern) {
  return readdirSync(join(root, folder), { recursive: true, encoding: "utf8" })
    .filter((name) => pattern.test(name))
    .map((name) => join(folder, name))
    .sort();
}

/**
 * Does `work` unless it was last done with the same files and settings and its outputs are still there.
 * @param {{ name: string, files?: string[], settings?: unknown, outputs: string[], announce?: string }} step
 * @param {() => Promise<void>} work
 * @returns {Promise<string>} A digest of the step's inputs.
 */
export async function unlessCurrent({ name, files = [], settings = null, outputs, announce }, work) {
  const hash = createHash("sha256").update(JSON.stringify([settings, files]));
  for (const file of files) hash.update(readFileSync(join(root, file)));
  const digest = hash.digest("hex");
  const stamp = join(buildFolder, "stamps", name);
  if ([stamp, ...outputs].every(existsSync) && readFileSync(stamp, "utf8") === digest) return digest;

  if (announce) console.error(`tilewise: ${announce}`);
  rmSync(stamp, { force: true });
  await work();
  mkdirSync(join(buildFolder, "stamps"), { recursive: true });
  writeFileSync(stamp, digest);
  return digest;
}
