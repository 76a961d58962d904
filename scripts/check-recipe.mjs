// Follows the recipes for a function and a routine in docs/contributing.md, on a copy of the checkout, and runs their
// examples.
import { execFileSync } from "node:child_process";
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { root } from "./setup/steps.mjs";

const page = readFileSync(join(root, "docs/contributing.md"), "utf8");

/**
 * The text of each of the page's blocks of code in a language.
 * @param {string} language
 */
function blocksIn(language) {
  const blocks = [...page.matchAll(new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, "gm"))];
  if (blocks.length === 0) throw new Error(`the recipes have no block of ${language}`);
  return blocks.map(([, code = ""]) => code);
}

/**
 * Adds the lines that start with "+", each after the line of context before it, or else at the end of its file.
 * @param {string} folder
 * @param {string} diff
 */
function addLines(folder, diff) {
  for (const section of diff.split(/^--- /m).slice(1)) {
    const [path = "", ...changes] = section.trimEnd().split("\n");
    const lines = readFileSync(join(folder, path), "utf8").split("\n");
    let place = lines.length - 1;
    for (const change of changes) {
      if (change.startsWith("+")) lines.splice(place, 0, change.slice(1));
      else place = lines.indexOf(change.slice(1)) + 1;
      if (place === 0) throw new Error(`${path} lacks the line ${JSON.stringify(change.slice(1))}`);
    }
    writeFileSync(join(folder, path), lines.join("\n"));
  }
}

/** @param {string} folder */
function followRecipes(folder) {
  // With the objects and their stamps, only what the recipe changes is compiled.
  const copied = ["src", "native", "scripts", "build/lib", "build/objects", "build/stamps"];
  for (const path of [...copied, "package.json", "package-lock.json", "tsconfig.json", "tsconfig.build.json"])
    cpSync(join(root, path), join(folder, path), { recursive: true, verbatimSymlinks: true });
  symlinkSync(join(root, "node_modules"), join(folder, "node_modules"));

  // Each new file names itself in its first line.
  for (const code of [...blocksIn("cpp"), ...blocksIn("ts")])
    writeFileSync(join(folder, code.slice("// ".length, code.indexOf("\n"))), code);
  for (const diff of blocksIn("diff")) addLines(folder, diff);
  execFileSync(process.execPath, ["scripts/setup.mjs", "--no-peers"], { cwd: folder, stdio: "inherit" });
}

/**
 * Checks that an example prints what it says, on each local scheduler.
 * @param {string} folder
 * @param {string} example
 */
function runExample(folder, example) {
  const [, promised] = /\/\/ prints (.*)/.exec(example) ?? [];
  for (const scheduler of ["sync", "threads", "processes"]) {
    const configured = example.replace("\n", `\ntw.configure({ scheduler: "${scheduler}" });\n`);
    writeFileSync(join(folder, "example.mjs"), configured);
    const printed = execFileSync(process.execPath, ["example.mjs"], { cwd: folder, encoding: "utf8" }).trim();
    if (printed !== promised)
      throw new Error(`on ${scheduler} the example printed ${printed}, not ${String(promised)}`);
  }
}

const folder = mkdtempSync(join(tmpdir(), "tilewise-recipe-"));
try {
  followRecipes(folder);
  for (const example of blocksIn("mjs")) runExample(folder, example);
  console.log("recipe: the function and the routine build, and give what the page says");
} finally {
  rmSync(folder, { recursive: true, force: true });
}
