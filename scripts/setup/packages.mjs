import { cpSync, existsSync, readFileSync, rmSync } from "node:fs";
import { basename, isAbsolute, join } from "node:path";

import { buildFolder, listFiles, root, run, unlessCurrent } from "./steps.mjs";
import { howToInstall, python } from "./tools.mjs";

export const peersFolder = join(buildFolder, "peers");
export const peersPython = join(peersFolder, "bin", "python");
const modulesFolder = join(buildFolder, "modules");
const typeScript = join(root, "node_modules", "typescript", "bin", "tsc");

/** Installs the npm packages of the lock file. */
export async function installPackages() {
  const step = { name: "packages", files: ["package-lock.json"], outputs: [typeScript] };
  await unlessCurrent({ ...step, announce: "installing npm packages" }, () => {
    // `install` leaves a tree that is already right in place, perhaps while npm itself is using it.
    const command = existsSync(typeScript) ? ["install", "--no-save"] : ["ci"];
    return run("npm", [...command, "--include=dev", "--ignore-scripts", "--no-audit", "--no-fund"]);
  });
}

/**
 * An entry point imports itself to know the very object that users capture, and the bundler would give it a copy.
 * @param {string} specifier
 * @param {string | undefined} importer
 */
function keepSelfImport(specifier, importer) {
  if (importer === undefined || join(importer, "..", specifier) !== importer) return null;
  const name = basename(importer, ".js");
  return { id: name === "index" ? "tilewise" : `tilewise/${name}`, external: true };
}

/**
 * A compiled module with the source map that tsc made for it, so that the bundle's map leads back to src/.
 * @param {string} path
 */
function loadWithMap(path) {
  if (!existsSync(`${path}.map`)) return null;
  return { code: readFileSync(path, "utf8"), map: readFileSync(`${path}.map`, "utf8") };
}

/**
 * Modules that are bundled with all they import, since they would otherwise be dozens of tiny parts. They are what every
 * worker loads, what a task on arrays adds to that, and what reading storage adds.
 */
const sharedParts = [
  { name: "core", test: /[/\\]modules[/\\](core[/\\]|graph[/\\]|scheduler[/\\]local[/\\]worker-side)/ },
  { name: "array-tasks", test: /[/\\]modules[/\\]array[/\\]run[/\\]fused-task/ },
  { name: "formats", test: /[/\\]modules[/\\]formats\.js/ },
];

/**
 * Joins the compiled modules, since Node takes most of a millisecond to load each, in every worker too.
 * @param {boolean} sourceMaps
 */
async function bundle(sourceMaps) {
  const { build } = await import("rolldown");
  const entries = [
    "index",
    "worker",
    "sql-worker",
    "dask-worker",
    "entries/dask",
    "entries/sql",
    "entries/table",
  ];
  await build({
    input: Object.fromEntries(entries.map((entry) => [entry, join(modulesFolder, `${entry}.js`)])),
    platform: "node",
    external: (specifier) => !specifier.startsWith(".") && !isAbsolute(specifier),
    plugins: [
      { name: "self-imports", resolveId: keepSelfImport },
      ...(sourceMaps ? [{ name: "source-maps", load: loadWithMap }] : []),
    ],
    treeshake: false,
    output: {
      dir: join(root, "dist"),
      chunkFileNames: "parts/[name].js",
      codeSplitting: { groups: sharedParts },
      sourcemap: sourceMaps && "hidden",
      keepNames: true,
      // Every process and worker would parse them.
      comments: false,
      minifyInternalExports: false,
    },
  });
}

/** Compiles src/ to dist/. Only the coverage report asks for source maps. */
export async function compileTypeScript({ sourceMaps = false } = {}) {
  const settings = [
    "tsconfig.json",
    "tsconfig.build.json",
    "package-lock.json",
    "scripts/setup/packages.mjs",
  ];
  const files = [...listFiles("src", /\.ts$/), ...settings];
  const step = { name: "typescript", files, settings: sourceMaps, outputs: [join(root, "dist", "index.js")] };
  await unlessCurrent({ ...step, announce: "compiling TypeScript" }, async () => {
    for (const folder of [join(root, "dist"), modulesFolder])
      rmSync(folder, { recursive: true, force: true });
    await run(process.execPath, [
      typeScript,
      "--project",
      "tsconfig.build.json",
      "--sourceMap",
      String(sourceMaps),
    ]);
    await bundle(sourceMaps);
  });
}

/** Makes the Python environment that holds NumPy, Dask, TileDB-Py and the linters. */
export async function installPeers() {
  const requirements = "scripts/requirements.txt";
  // An environment holds absolute paths, so a checkout that has moved needs a new one.
  const step = { name: "peers", files: [requirements], settings: [python, root], outputs: [peersPython] };
  await unlessCurrent(
    { ...step, announce: "installing the Python peers (NumPy, Dask, TileDB-Py)" },
    async () => {
      const remedy = `Python's venv module is needed. ${howToInstall("python3-venv", "brew install python")}`;
      await run(python, ["-m", "venv", "--clear", "--without-pip", peersFolder], remedy);
      // The outer pip installs into the new environment, since many systems lack the ensurepip module.
      await run(
        python,
        ["-m", "pip", "--python", peersPython, "install", "--quiet", "--requirement", requirements],
        "The peers need Python 3.11 or later and pip 22.3 or later; set PYTHON to choose another Python.",
      );
    },
  );
}

/** Installs the oldest supported Dask in a folder of its own, for a test to put on `PYTHONPATH`. */
export async function installOldestDask() {
  const requirements = "scripts/requirements-oldest-dask.txt";
  const folder = join(buildFolder, "oldest-dask");
  const step = { name: "oldest-dask", files: [requirements], outputs: [join(folder, "distributed")] };
  await unlessCurrent({ ...step, announce: "installing the oldest supported Dask" }, () => {
    rmSync(folder, { recursive: true, force: true });
    const flags = ["--quiet", "--no-deps", "--target", folder, "--requirement", requirements];
    return run(python, ["-m", "pip", "install", ...flags]);
  });
}

/** Installs the Jupyter kernels apart from the other packages, since tslab brings a tsc of its own. */
export async function installKernels() {
  const [source, folder] = ["scripts/kernels", join(buildFolder, "kernels")];
  const step = {
    name: "kernels",
    files: [`${source}/package-lock.json`],
    outputs: [join(folder, "node_modules")],
  };
  await unlessCurrent({ ...step, announce: "installing the Jupyter kernels" }, () => {
    cpSync(join(root, source), folder, { recursive: true });
    return run("npm", ["ci", "--prefix", folder, "--ignore-scripts", "--no-audit", "--no-fund"]);
  });
}
