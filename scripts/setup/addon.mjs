// Calls the compiler directly: node-gyp would add a download of Node's headers and a need for make, and
// cannot compile one file for several instruction sets.
import { existsSync, mkdirSync, readFileSync, renameSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";

import { buildFolder, listFiles, root, run, unlessCurrent } from "./steps.mjs";
import { compiler } from "./tools.mjs";

const commonFlags = [
  ...["-std=c++20", "-fPIC", "-fvisibility=hidden", "-pthread", "-Inative"],
  ...["-isystem", "node_modules/node-addon-api", "-isystem", "node_modules/node-api-headers/include"],
  ...["-DNAPI_VERSION=9", "-DNAPI_CPP_EXCEPTIONS", "-DNODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS"],
  ...["-Wall", "-Wextra", "-Wshadow"],
];

// Results must be IEEE's, so nothing here lets the compiler reorder or fuse arithmetic.
const loopFlags = [
  "-O3",
  "-fwrapv",
  "-ffp-contract=off",
  "-fno-math-errno",
  "-fno-trapping-math",
  "-fopenmp-simd",
];

/** @type {Record<string, string[]>} */
const instructionSets = {
  baseline: [],
  ...(process.arch === "x64" && {
    avx2: ["-mavx2", "-mfma"],
    avx512: ["-mfma", "-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl"],
  }),
};

/** @typedef {{ name: string, source: string, flags: string[] }} Unit */

/** @returns {Unit[]} */
export function compilationUnits() {
  return listFiles("native", /\.cc$/).flatMap((source) => {
    const name = source.replaceAll("/", "-");
    if (!source.includes("/loops/")) return [{ name, source, flags: [...commonFlags, "-O2"] }];
    return Object.entries(instructionSets).map(([set, flags]) => ({
      name: `${name}-${set}`,
      source,
      flags: [...commonFlags, ...loopFlags, ...flags, `-DINSTRUCTION_SET=${set}`],
    }));
  });
}

/**
 * A source file and every header of ours that it reaches.
 * @param {string} source
 * @returns {string[]}
 */
function withHeaders(source) {
  const files = new Set([source]);
  for (const file of files) {
    for (const [, header = ""] of readFileSync(join(root, file), "utf8").matchAll(/^#include "(.+)"/gm)) {
      files.add(join("native", header));
    }
  }
  return [...files];
}

/**
 * Builds the addon. A variant, such as a sanitised one, has a folder of its own inside build/.
 * @param {{ variant?: string, flags?: string[], only?: RegExp }} [options] With `only`, the flags are for the sources
 *   that match it, and the variant shares the other objects with the usual build.
 * @returns {Promise<string>} The addon's path.
 */
export async function buildAddon({ variant = "", flags = [], only = /./ } = {}) {
  // Another compiler may warn of other things, which must not stop a user; CI makes warnings errors.
  const userFlags = process.env["CXXFLAGS"]?.split(" ").filter(Boolean) ?? [];
  const extraFlags = [...flags, ...userFlags];
  const folder = join(buildFolder, variant);
  const addon = join(folder, "tilewise.node");
  mkdirSync(join(folder, "objects"), { recursive: true });
  if (!existsSync(addon)) console.error("tilewise: compiling the addon (a minute or two, once)");

  /** @type {(unit: Unit, owner: string, added: string[]) => Unit & { object: string }} */
  const inVariant = (unit, owner, added) => ({
    name: owner + unit.name,
    source: unit.source,
    flags: [...unit.flags, ...added],
    object: join(buildFolder, owner, "objects", `${unit.name}.o`),
  });
  // The variant's own objects come first, since the linker keeps the first copy of each inline function.
  const all = compilationUnits();
  const units = [
    ...all.filter(({ source }) => only.test(source)).map((unit) => inVariant(unit, variant, extraFlags)),
    ...all.filter(({ source }) => !only.test(source)).map((unit) => inVariant(unit, "", userFlags)),
  ];
  /** @type {string[]} */
  const digests = [];
  const queue = units.values();
  const compileAll = async () => {
    for (const { name, source, flags: unitFlags, object } of queue) {
      const command = [...unitFlags, "-c", source];
      const step = { name, files: withHeaders(source), settings: [compiler, command] };
      digests.push(
        await unlessCurrent({ ...step, outputs: [object] }, () => run(compiler, [...command, "-o", object])),
      );
    }
  };
  await Promise.all(Array.from({ length: Math.min(availableParallelism(), 8) }, compileAll));

  // The addon must outlive the worker that loaded it: libtiledb's threads and our exit handler stay.
  const linkFlags =
    process.platform === "darwin" ? ["-undefined", "dynamic_lookup"] : ["-Wl,-z,nodelete", "-ldl"];
  await unlessCurrent({ name: `${variant}addon`, settings: digests.sort(), outputs: [addon] }, async () => {
    const objects = units.map((unit) => unit.object);
    await run(compiler, [
      "-shared",
      "-pthread",
      ...extraFlags,
      ...objects,
      ...linkFlags,
      "-o",
      `${addon}.new`,
    ]);
    renameSync(`${addon}.new`, addon);
  });
  return addon;
}
