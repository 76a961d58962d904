import { spawn } from "node:child_process";
import { mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

import { afterAll } from "vitest";

export const checkout = fileURLToPath(new URL("../..", import.meta.url));

/** This test file's own folder, outside the checkout, in which scripts can import tilewise. */
export const scratch = realpathSync(mkdtempSync(join(tmpdir(), "tilewise-test-")));
mkdirSync(join(scratch, "node_modules"));
symlinkSync(checkout, join(scratch, "node_modules", "tilewise"));
symlinkSync(join(checkout, "node_modules", "apache-arrow"), join(scratch, "node_modules", "apache-arrow"));
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

let made = 0;

/** A path that does not exist yet. */
export const freshPath = (suffix = "") => join(scratch, `${++made}${suffix}`);

export function freshFolder() {
  const folder = freshPath();
  mkdirSync(folder);
  return folder;
}

export function start(command: string, parameters: string[], options = {}) {
  const child = spawn(command, parameters, {
    cwd: scratch,
    timeout: 100_000,
    killSignal: "SIGKILL",
    ...options,
  });
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"])
    child[name].setEncoding("utf8").on("data", (text) => (output[name] += text));
  const ended = new Promise<{ code: number | null; signal: string | null; stdout: string; stderr: string }>(
    (resolve) => child.on("close", (code, signal) => resolve({ code, signal, ...output })),
  );
  const printed = (text: string) =>
    new Promise<string>((resolve, reject) => {
      const check = () => output.stdout.includes(text) && resolve(output.stdout);
      child.stdout.on("data", check);
      check();
      void ended.then(() => reject(new Error(`it ended without printing "${text}": ${output.stderr}`)));
    });
  return { child, ended, printed };
}

/** Starts a plain script that has the library as `tw`. */
export function startScript(source: string, { flags = [] as string[], suffix = ".mjs", ...options } = {}) {
  const file = freshPath(suffix);
  writeFileSync(file, `import * as tw from "tilewise";\n${source}`);
  return start(process.execPath, [...flags, file], options);
}

/** What a script prints. It must end by itself, and well. */
export async function runScript(source: string, options = {}) {
  const { code, signal, stdout, stderr } = await startScript(source, options).ended;
  if (code !== 0) throw new Error(`the script ended with ${signal ?? code}\n${stdout}${stderr}`);
  return stdout.trim();
}

/** The start of a script that kills its process at the nth thing that it does: a task's end, or either side of a change to the files. */
export const dyingAt = (moment: number) => `
  import fs from "node:fs/promises";
  import { syncBuiltinESMExports } from "node:module";
  let left = ${moment};
  const step = () => left-- === 0 && process.kill(process.pid, "SIGKILL");
  for (const name of ["rename", "rm"]) {
    const real = fs[name];
    fs[name] = async (...parameters) => { step(); await real(...parameters); if (name === "rename") step(); };
  }
  syncBuiltinESMExports();`;
