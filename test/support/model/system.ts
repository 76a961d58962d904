// Puts a simulated system under the storage code, at the edges of Node and of the addon. Code that is no actor's
// gets the real thing. The files are real, and so is libtiledb, which takes each of its calls in one step.
//
// - disk: one machine, whose locks reach every process.
// - shared: two machines on one folder. A lock succeeds on each of them, and folders cannot be exchanged.
// - store: two machines on an object store. It has no locks or empty folders, a move is a copy and then a deletion,
//   and writing an object first deletes it, as libtiledb does. Its URIs never reach libtiledb, which is given paths.
import crypto from "node:crypto";
import fs from "node:fs";
import promises from "node:fs/promises";
import { syncBuiltinESMExports } from "node:module";
import os from "node:os";
import { basename, dirname } from "node:path";
import timers from "node:timers/promises";

import { tiledb } from "../../../src/tiledb/library.js";
import { currentActor, type World } from "./world.js";

export const bucket = "s3://simulated";
const fileSystemTypes = { disk: 0xef53, shared: 0x6969 };

let world: World;
export const enter = (next: World) => (world = next);

function replace(owner, name: string, simulated: (real, ...parameters) => unknown) {
  const real = owner[name]?.bind(owner);
  owner[name] = (...parameters) => (currentActor() ? simulated(real, ...parameters) : real(...parameters));
}

const isFolder = (path: string) => fs.lstatSync(path, { throwIfNoEntry: false })?.isDirectory() ?? false;
const namesIn = (path: string) => (isFolder(path) ? fs.readdirSync(path).sort() : []);

/** Everything below a path, and the path itself, with each folder after its contents. */
const entriesOf = (path: string): string[] => [
  ...namesIn(path).flatMap((name) => entriesOf(`${path}/${name}`)),
  ...(fs.lstatSync(path, { throwIfNoEntry: false }) ? [path] : []),
];
const objectsIn = (path: string) => entriesOf(path).filter((entry) => !isFolder(entry));

/** Deletes an object, and the folders that only it kept in being. */
function deleteObject(path: string) {
  if (!isFolder(path)) fs.rmSync(path, { force: true });
  for (let folder = dirname(path); folder !== world.root; folder = dirname(folder)) {
    if (objectsIn(folder).length > 0) return;
    fs.rmSync(folder, { recursive: true, force: true });
  }
}

function putObject(path: string, content: Uint8Array | string) {
  fs.mkdirSync(dirname(path), { recursive: true });
  fs.writeFileSync(path, content);
}

/** The first change to a staging folder is its owner's. */
function change<T>(verb: string, paths: string[], effect: () => T): Promise<T> {
  const folder = /^.*\/\.tilewise-[^/]+/.exec(paths[0])?.[0];
  if (folder && !world.actors.some(({ folders }) => folders.includes(folder)))
    currentActor().folders.push(folder);
  return world.step(`${verb} ${paths.join(" ")}`, paths, effect);
}
const look = <T>(verb: string, path: string, effect: () => T) => world.step(`${verb} ${path}`, [], effect);

/** A removal of many files can be cut short, so it takes two steps. */
async function removeInHalves(entries: () => string[], path: string, remove: (entry: string) => void) {
  const first = entries();
  if (first.length > 1) {
    const half = first.filter((entry) => !isFolder(entry) && world.random(2) === 0);
    await change("remove part of", [path], () => half.forEach(remove));
  }
  await change("remove", [path], () => entries().forEach(remove));
}

function simulateFileSystem() {
  for (const name of ["readdir", "lstat", "stat", "readFile", "realpath", "access"])
    replace(promises, name, (_, path, ...rest) => look(name, path, () => fs[`${name}Sync`](path, ...rest)));
  for (const name of ["mkdir", "mkdtemp", "writeFile", "chmod", "chown"]) {
    replace(promises, name, (_, path, ...rest) =>
      change(name, [path], () => fs[`${name}Sync`](path, ...rest)),
    );
  }
  replace(promises, "rename", (_, from, to) => change("rename", [from, to], () => fs.renameSync(from, to)));
  replace(promises, "symlink", (_, from, to) => change("link", [to], () => fs.symlinkSync(from, to)));
  replace(promises, "rm", (_, path) =>
    removeInHalves(
      () => entriesOf(path),
      path,
      (entry) => fs.rmSync(entry, { recursive: true, force: true }),
    ),
  );
  replace(promises, "open", async (_, path, flags) => {
    if (flags) await change("create", [path], () => fs.closeSync(fs.openSync(path, flags)));
    else await look("open", path, () => fs.statSync(path));
    return {
      writeFile: (content) => change("fill", [path], () => fs.writeFileSync(path, content, { flag: "r+" })),
      sync: () => Promise.resolve(),
      close: () => Promise.resolve(),
    };
  });
  replace(fs, "statfsSync", (real, path) => ({ ...real(path), type: fileSystemTypes[world.semantics] }));
}

function simulateLocks(native) {
  replace(native, "lockFile", (_, descriptor) => {
    const actor = currentActor();
    const key = `${actor.machine} ${fs.fstatSync(descriptor).ino}`;
    if (world.locks.has(key)) return "busy";
    world.locks.set(key, { actor, descriptor });
    return "locked";
  });
  replace(fs, "closeSync", (real, descriptor) => {
    for (const [key, holder] of world.locks) if (holder.descriptor === descriptor) world.locks.delete(key);
    real(descriptor);
  });
}

function simulateProcesses() {
  const isRunning = (id: number) =>
    world.actors.some(
      (actor) => actor.id === id && actor.machine === currentActor().machine && !actor.isDead,
    );
  const realId = process.pid;
  Object.defineProperty(process, "pid", { get: () => currentActor()?.id ?? realId });
  replace(os, "hostname", () => `machine-${currentActor().machine}`);
  replace(process, "kill", (_, id) => {
    if (isRunning(id)) return true;
    throw Object.assign(new Error("no such process"), { code: "ESRCH" });
  });
}

function simulateChance() {
  replace(Math, "random", () => world.random(1000) / 1000);
  replace(crypto, "randomBytes", (_, length) => Buffer.from(Array.from({ length }, () => world.random(256))));
}

function simulateTime() {
  replace(Date, "now", () => world.now);
  replace(timers, "setTimeout", (_, milliseconds, _value, { ref = true } = {}) => {
    return new Promise<void>((resolve) => world.addTimer(milliseconds, resolve, { isAwaited: ref }));
  });
  replace(globalThis, "setInterval", (_, fire, period) => {
    const timer = world.addTimer(period, fire, { period, isAwaited: false });
    return Object.assign(timer, { unref: () => timer });
  });
  replace(globalThis, "clearInterval", (_, timer) => world.timers.delete(timer));
}

const missing = (path: string) => Object.assign(new Error(`NoSuchKey: ${path}`), { code: "STORAGE" });

function getObject(path: string) {
  if (!fs.existsSync(path) || isFolder(path)) throw missing(path);
  return fs.readFileSync(path);
}

async function copyObject(from: string, to: string) {
  await change("copy to", [to], () => putObject(to, getObject(from)));
}

async function moveObject(from: string, to: string) {
  await copyObject(from, to);
  await change("delete", [from], () => deleteObject(from));
}

const objectStore = {
  isFile: (path) => look("head", path, () => fs.existsSync(path) && !isFolder(path)),
  isFolder: (path) => look("list", path, () => isFolder(path) && objectsIn(path).length > 0),
  listFolder: (path) =>
    look("list", path, () => namesIn(path).filter((name) => objectsIn(`${path}/${name}`).length > 0)),
  readFile: (path) => look("get", path, () => getObject(path)),
  touchFile: (path) => change("touch", [path], () => fs.existsSync(path) || putObject(path, "")),
  async writeFile(path, content) {
    if (fs.existsSync(path)) await change("delete", [path], () => deleteObject(path));
    await change("put", [path], () => putObject(path, content));
  },
  removeFile: (path) => change("delete", [path], () => deleteObject(path)),
  removeFolder: (path) => removeInHalves(() => (isFolder(path) ? objectsIn(path) : []), path, deleteObject),
  copyFile: copyObject,
  async reuploadFile(from, to) {
    await objectStore.writeFile(to, await objectStore.readFile(from));
  },
  moveFile: moveObject,
};

function simulateLibrary(native) {
  const toPath = (value) => (typeof value === "string" ? value.replace(bucket, world.root) : value);
  // Making contexts would take most of the time.
  const context = native.createContext({
    "sm.enable_signal_handlers": "false",
    "sm.compute_concurrency_level": "1",
    "sm.io_concurrency_level": "1",
    "sm.mem.total_budget": "100000000",
    "sm.mem.malloc_trim": "false",
    "sm.query.sparse_global_order.preprocess_tile_merge": "0",
  });
  const createContext = native.createContext;
  const isForTidying = (parameters) =>
    Object.keys(parameters).some((name) => /consolidation|vacuum/.test(name));
  replace(native, "createContext", (_, parameters) =>
    isForTidying(parameters)
      ? createContext({ ...parameters, "sm.compute_concurrency_level": "1", "sm.io_concurrency_level": "1" })
      : context,
  );
  replace(native, "close", (real, resource) => resource === context || real(resource));
  replace(native, "openArray", (real, ...parameters) => real(...parameters.map(toPath)));
  replace(native, "exchangePaths", (real, ...paths) => world.semantics === "disk" && real(...paths));
  // libtiledb stamps a new schema with the real time.
  replace(native, "createArray", (real, ownContext, path, schema) => {
    real(ownContext, path, schema);
    const name = namesIn(`${path}/__schema`).find((item) => /^__\d/.test(item));
    const stamped = name.replace(/^__\d+_\d+/, `__${world.now}_${world.now}`);
    fs.renameSync(`${path}/__schema/${name}`, `${path}/__schema/${stamped}`);
  });

  const changing = ["createArray", "createGrownCopy", "consolidate", "mergeFragments", "exchangePaths"];
  for (const name of Object.keys(native.later)) {
    replace(native.later, name, (_, ...given) => {
      const parameters = given.map(toPath);
      if (world.semantics === "store" && name in objectStore)
        return objectStore[name](...parameters.slice(1));
      const paths = parameters.filter((value) => typeof value === "string" && value.startsWith("/"));
      const actor = currentActor();
      const effect = () => world.as(actor, () => native[name](...parameters));
      if (changing.includes(name)) return change(name, paths, effect);
      return look(name, basename(paths[0] ?? ""), effect);
    });
  }
}

export function simulateSystem() {
  const native = tiledb();
  simulateFileSystem();
  simulateLocks(native);
  simulateProcesses();
  simulateChance();
  simulateTime();
  simulateLibrary(native);
  syncBuiltinESMExports();
}
