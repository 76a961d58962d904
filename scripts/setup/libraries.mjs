// libtiledb, OpenBLAS and Blosc come out of PyPI wheels, fetched by the user's own pip and checked against these hashes.
import { createHash } from "node:crypto";
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { basename, join } from "node:path";

import { buildFolder, root, run, SetupError, unlessCurrent } from "./steps.mjs";
import { python } from "./tools.mjs";

/**
 * @typedef {object} Library
 * @property {string} name
 * @property {string} requirement
 * @property {RegExp} file Its path in the wheel.
 * @property {Record<string, [tag: string, sha256: string]>} wheels By platform and architecture.
 */

/** @type {Library[]} */
const libraries = [
  {
    name: "libtiledb",
    requirement: "tiledb==0.36.1",
    file: /\/libtiledb[^/]*\.(so[.\d]*|dylib)$/,
    wheels: {
      "linux-x64": [
        "manylinux_2_28_x86_64",
        "a7fed2a59102a32adfd872924d3eaaa3993c829aeac55ad8abab31bc8185f291",
      ],
      "linux-arm64": [
        "manylinux_2_28_aarch64",
        "24f5bdad41fbf29706f09ce82c435c17cba586037d10e39c6e27ce40bd977a4e",
      ],
      "darwin-arm64": [
        "macosx_11_0_arm64",
        "fd741e95feefd8df9328cfc8e2ce48c69703d475a736e3da573dd162f04484db",
      ],
      "darwin-x64": [
        "macosx_11_0_x86_64",
        "a14d6e7a6f1861cd3fb7f68fd83b0a8daf610735376e9c6cf786141c47cfffb7",
      ],
    },
  },
  {
    name: "libopenblas",
    requirement: "scipy-openblas32==0.3.34.481.6",
    file: /\/libscipy_openblas\.(so|dylib)$/,
    wheels: {
      "linux-x64": [
        "manylinux_2_28_x86_64",
        "39441e1d14e4606bfef29e4ba2460ac81da1f31de08b47e39944167867fb7511",
      ],
      "linux-arm64": [
        "manylinux_2_28_aarch64",
        "4692c659e2c4bd1546c10f481aebb256beb600d3db3e76a25393fd50e71926ff",
      ],
      "darwin-arm64": [
        "macosx_11_0_arm64",
        "e193d935c0f0392232b168c4a42dc7089aba275f1239671ef6b17103fe5fbc5a",
      ],
      "darwin-x64": [
        "macosx_10_13_x86_64",
        "5265d7eed1475a6b711695fd1f5c2d247a793e5e150b0ced2bbbfbfa88add6c4",
      ],
    },
  },
  {
    name: "libblosc2",
    requirement: "blosc2==4.17.0",
    file: /\/libblosc2\.(so|dylib)$/,
    wheels: {
      "linux-x64": [
        "manylinux_2_28_x86_64",
        "c777f8303afbb4645a07c7c40d12436d8b7f79340b9ed5b8da7df43ef48be747",
      ],
      "linux-arm64": [
        "manylinux_2_28_aarch64",
        "9557e3763d34e4cdef1467b23d9220773aa2fa3a71231597f7d44b2c32b59f3d",
      ],
      "darwin-arm64": [
        "macosx_11_0_arm64",
        "fb603c5c0756ca2ec825c6d9e09e1d2844b0c2635edfd5b6b91d8848038019d1",
      ],
      "darwin-x64": [
        "macosx_10_9_x86_64",
        "40d63cb55002aa7c7c546cc3dbb44877f23794ac00373526111ae43b27f6ffac",
      ],
    },
  },
];

const libraryFolder = join(buildFolder, "lib");

/**
 * Downloads a wheel into an empty folder, checks it and unpacks it there.
 * @param {string} requirement
 * @param {[tag: string, sha256: string]} wheel
 * @param {string} folder
 */
async function unpackWheel(requirement, [tag, sha256], folder) {
  // With the Python version fixed, every machine of a platform gets the same file.
  const choice = ["--no-deps", "--only-binary", ":all:", "--python-version", "3.12", "--platform", tag];
  await run(
    python,
    ["-m", "pip", "download", "--quiet", ...choice, "--dest", folder, requirement],
    "Check your network and pip's index settings.",
  );
  const wheel = join(folder, readdirSync(folder)[0] ?? "");
  const actual = createHash("sha256").update(readFileSync(wheel)).digest("hex");
  if (actual !== sha256) throw new SetupError(`${basename(wheel)} has SHA-256 ${actual}, not ${sha256}.`);
  await run(python, ["-m", "zipfile", "--extract", wheel, folder]);
}

/** @param {Library} library */
async function installLibrary({ name, requirement, file, wheels }) {
  const platform = `${process.platform}-${process.arch}`;
  const wheel = wheels[platform];
  if (!wheel)
    throw new SetupError(`${name} is built for ${Object.keys(wheels).join(", ")}; this is ${platform}.`);
  const target = join(libraryFolder, `${name}.${process.platform === "darwin" ? "dylib" : "so"}`);

  await unlessCurrent(
    { name, settings: wheel, outputs: [target], announce: `fetching ${name}` },
    async () => {
      mkdirSync(libraryFolder, { recursive: true });
      const folder = mkdtempSync(join(buildFolder, "wheel-"));
      try {
        await unpackWheel(requirement, wheel, folder);
        for (const path of readdirSync(folder, { recursive: true, encoding: "utf8" })) {
          if (path.endsWith(".dist-info/licenses")) {
            cpSync(join(folder, path), join(libraryFolder, "licenses", name), { recursive: true });
          }
          if (file.test(path) && !path.includes("cpython")) {
            rmSync(target, { force: true }); // Overwriting would crash a process that has it loaded.
            cpSync(join(folder, path), target);
          }
        }
      } finally {
        rmSync(folder, { recursive: true, force: true });
      }
    },
  );
}

/** Puts the libraries and their licences in build/lib. */
export async function installLibraries() {
  for (const library of libraries) await installLibrary(library);
  // Its headers are compiled into the addon.
  cpSync(
    join(root, "node_modules/node-addon-api/LICENSE.md"),
    join(libraryFolder, "licenses/node-addon-api/LICENSE.md"),
  );
}
