// Writes the manual's generated pages from the TSDoc. With --check, it fails if they are out of date.
import { readFileSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";

import { format, resolveConfig } from "prettier";

import { readExports } from "./reference/exports.mjs";
import { root } from "./setup/steps.mjs";

/** @typedef {import("./reference/exports.mjs").Item} Item */

/** The files of the chapters, from src/, in the order in which src/array/api/index.ts exports them. */
const chapterFiles = Array.from(
  readFileSync(join(root, "src/array/api/index.ts"), "utf8").matchAll(/^export \* from "\.\/(.+)\.js";$/gm),
  ([, name = ""]) => `array/api/${name}.ts`,
);

const notice = "`npm run docs` makes this page from the code.";

/** @param {string[][]} rows The first is the heading. */
function table(rows) {
  const lines = rows.map((cells) => `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |`);
  return lines.toSpliced(1, 0, `|${" - |".repeat(rows[0]?.length ?? 0)}`).join("\n");
}

/** @param {Item} item */
const label = ({ name, call }) => `\`${call ?? name}\``;

/**
 * A chapter's title, such as "Linear algebra" for linear-algebra.ts.
 * @param {string} file
 */
function titleOf(file) {
  const words = basename(file, ".ts").replaceAll("-", " ");
  return words.charAt(0).toUpperCase() + words.slice(1);
}

/**
 * An export itself, or for a namespace such as `random` the functions in it.
 * @param {Item} item
 */
function withoutNamespace(item) {
  const functions = item.members.filter(({ call }) => call !== undefined);
  if (functions.length === 0) return [item];
  return functions.map((member) => ({ ...member, call: `${item.name}.${member.call ?? ""}` }));
}

/**
 * Whether a function needs no row of its own: it has no note, no difference from NumPy and no options.
 * @param {Item} item
 */
const isPlain = ({ summary, differs, call }) => summary + differs === "" && !call?.includes("{");

/**
 * @param {string} file
 * @param {Item[]} items What the file exports.
 */
function chapterFor(file, items) {
  const values = items
    .filter(({ isValue }) => isValue)
    .flatMap(withoutNamespace)
    .sort((first, second) => (label(first) < label(second) ? -1 : 1));
  const rows = values
    .filter((item) => !isPlain(item))
    .map((item) => [label(item), item.summary, item.differs]);
  const plain = values.filter(isPlain).map(label);
  return [
    `## ${titleOf(file)}`,
    rows.length > 0 ? table([["function", "note", "differs from NumPy"], ...rows]) : "",
    plain.length > 0 ? `As in NumPy: ${plain.join(", ")}.` : "",
  ]
    .filter(Boolean)
    .join("\n\n");
}

/** @param {Item[][]} chapters What each of `chapterFiles` exports. */
function functionsPage(chapters) {
  const preface = `${notice} [Arrays](arrays.md#differences-from-numpy) has the differences that many functions share.`;
  const sections = chapterFiles.map((file, place) => chapterFor(file, chapters[place] ?? []));
  return ["# Array functions", preface, ...sections].join("\n\n");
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
      .filter((item) => !item.file.startsWith("array/api/"))
      .sort((first, second) => (first.name.toLowerCase() < second.name.toLowerCase() ? -1 : 1));
    const described = own.filter(({ members }) => members.length > 0);
    const brief = own.filter(({ members }) => members.length === 0);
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

const entries = Object.entries({
  tilewise: "index.ts",
  "tilewise/table": "entries/table.ts",
  "tilewise/sql": "entries/sql.ts",
  "tilewise/dask": "entries/dask.ts",
});
const exportsOf = readExports();
const chapters = chapterFiles.map(exportsOf);
const inChapters = new Set(
  chapters
    .flat()
    .filter(({ isValue }) => isValue)
    .map(({ name }) => name),
);
const pages = {
  functions: functionsPage(chapters),
  reference: referencePage(
    entries.map(([name, file]) => [name, exportsOf(file).filter((item) => !inChapters.has(item.name))]),
  ),
};
for (const [name, text] of Object.entries(pages)) {
  const filepath = join(root, "docs", `${name}.md`);
  const formatted = await format(text, { ...(await resolveConfig(filepath)), filepath });
  if (!process.argv.includes("--check")) writeFileSync(filepath, formatted);
  else if (readFileSync(filepath, "utf8") !== formatted)
    throw new Error(`docs/${name}.md is out of date; run "npm run docs"`);
}
