// Writes the manual's generated pages from the TSDoc. With --check, it fails if they are out of date.
import { readFileSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";

import { format, resolveConfig } from "prettier";

import { readExports } from "./reference/exports.mjs";
import { root } from "./setup/steps.mjs";

/** @typedef {import("./reference/exports.mjs").Item} Item */

/** The chapters of the table of functions, and the files of src/array/api that each is made from. */
const chapters = {
  Making: "asarray creation ranges random delayed-blocks",
  Dtypes: "casting data-types",
  Elementwise: "elementwise closeness",
  "Shapes and joins": "manipulation joining padding",
  "Picking cells": "indexing indices masks diagonals",
  Statistics: "statistics summaries quantiles binning grouping",
  "Along an axis": "cumulative differences sorting sets",
  "Products and norms": "linear-algebra",
  "Your own functions": "blocks overlap user-reductions",
};

const notice = "`npm run docs` makes this page from the code.";

/** @param {string[][]} rows The first is the heading. */
function table(rows) {
  const lines = rows.map((cells) => `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |`);
  return lines.toSpliced(1, 0, `|${" - |".repeat(rows[0]?.length ?? 0)}`).join("\n");
}

/** @param {Item} item */
const label = ({ name, call }) => `\`${call ?? name}\``;

/** @param {Item} item */
const isArrayFunction = ({ file, isValue }) => isValue && file.startsWith("array/api/");

/** @param {Item[]} items */
function functionsPage(items) {
  const random = items.find(({ name }) => name === "random")?.members ?? [];
  const all = [...items, ...random.map((item) => ({ ...item, call: `random.${item.call ?? ""}` }))].filter(
    isArrayFunction,
  );
  const sections = Object.entries(chapters).map(([title, files]) => {
    const own = all
      .filter(({ file }) => files.split(" ").includes(basename(file, ".ts")))
      .sort((first, second) => (label(first) < label(second) ? -1 : 1));
    const isPlain = (/** @type {Item} */ { summary, differs, call }) =>
      summary + differs === "" && !call?.includes("{");
    const rows = own
      .filter((item) => !isPlain(item))
      .map((item) => [label(item), item.summary, item.differs]);
    const plain = own.filter(isPlain).map(label);
    return {
      own,
      text: `## ${title}\n\n${table([["function", "note", "differs from NumPy"], ...rows])}\n\n${plain.length > 0 ? `As in NumPy: ${plain.join(", ")}.` : ""}`,
    };
  });
  const missing = all.find((item) => !sections.some(({ own }) => own.includes(item)));
  if (missing) throw new Error(`no chapter lists ${missing.file}`);
  const preface = `${notice} [Arrays](arrays.md#differences-from-numpy) has the differences that many functions share.`;
  return ["# Array functions", preface, ...sections.map(({ text }) => text)].join("\n\n");
}

const [main = []] = readExports(["index.ts"]);
for (const [name, text] of Object.entries({ functions: functionsPage(main) })) {
  const filepath = join(root, "docs", `${name}.md`);
  const formatted = await format(text, { ...(await resolveConfig(filepath)), filepath });
  if (!process.argv.includes("--check")) writeFileSync(filepath, formatted);
  else if (readFileSync(filepath, "utf8") !== formatted)
    throw new Error(`docs/${name}.md is out of date; run "npm run docs"`);
}
