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
  Elementwise: "elementwise rounding closeness",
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

/** @param {Item} item */
function entryFor(item) {
  const members = item.members.filter(({ summary, call }) => summary !== "" || call === undefined);
  const others = item.members.filter((member) => !members.includes(member)).map(label);
  return [
    `### ${label(item)}`,
    item.summary,
    members.map((member) => `- ${label(member)}${member.summary && `: ${member.summary}`}`).join("\n"),
    others.length > 0 ? `Also ${others.join(", ")}.` : "",
  ]
    .filter(Boolean)
    .join("\n\n");
}

/** @param {[name: string, items: Item[]][]} modules */
function referencePage(modules) {
  const sections = modules.map(([name, items]) => {
    const own = items
      .filter((item) => !item.file.startsWith("array/api/") && item.name !== "random")
      .sort((first, second) => (first.name.toLowerCase() < second.name.toLowerCase() ? -1 : 1));
    const [described, brief] = [
      own.filter(({ members }) => members.length > 0),
      own.filter(({ members }) => members.length === 0),
    ];
    return [
      `## \`${name}\``,
      brief
        .map(
          (item) => `- ${label(item)}${item.isValue ? "" : " (type)"}${item.summary && `: ${item.summary}`}`,
        )
        .join("\n"),
      ...described.map(entryFor),
    ].join("\n\n");
  });
  return [
    "# Reference",
    `${notice} [Array functions](functions.md) has the functions that follow NumPy.`,
    ...sections,
  ].join("\n\n");
}

const entries = ["table", "sql", "dask"];
const [main = [], ...others] = readExports(["index.ts", ...entries.map((name) => `entries/${name}.ts`)]);
const reference = referencePage(
  [main, ...others].map((items, place) => [
    ["tilewise", entries[place - 1]].filter(Boolean).join("/"),
    items,
  ]),
);
for (const [name, text] of Object.entries({ functions: functionsPage(main), reference })) {
  const filepath = join(root, "docs", `${name}.md`);
  const formatted = await format(text, { ...(await resolveConfig(filepath)), filepath });
  if (!process.argv.includes("--check")) writeFileSync(filepath, formatted);
  else if (readFileSync(filepath, "utf8") !== formatted)
    throw new Error(`docs/${name}.md is out of date; run "npm run docs"`);
}
