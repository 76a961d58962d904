import javascript from "@eslint/js";
import { defineConfig } from "eslint/config";
import globals from "globals";
import typescript from "typescript-eslint";

// Imports point one way. Each folder of src/ lists the others that it may import.
const layers = {
  core: [],
  graph: ["core"],
  display: ["core", "graph"],
  scheduler: ["core", "graph", "display"],
  tiledb: ["core"],
  delayed: ["core", "graph", "display", "scheduler"],
  dask: ["core", "graph", "display", "scheduler"],
  array: ["core", "graph", "display", "scheduler", "tiledb", "delayed"],
  table: ["core", "graph", "display", "scheduler", "tiledb", "delayed", "array"],
  sql: ["core", "graph", "display", "scheduler", "tiledb", "table"],
};

const importDirection = Object.entries(layers).map(([layer, allowed]) => {
  const forbidden = Object.keys(layers).filter((other) => other !== layer && !allowed.includes(other));
  const regex = `^(\\.\\./)+(${[...forbidden.map((name) => `${name}/`), "entries/", "(index|worker|dask-worker|sql-worker|handlers)\\.js$"].join("|")})`;
  const message = `src/${layer} may import only: ${allowed.join(", ") || "itself"}.`;
  return {
    files: [`src/${layer}/**`],
    rules: {
      "no-restricted-imports": ["error", { patterns: [{ regex, message }] }],
      "no-restricted-syntax": [
        "error",
        { selector: `ImportExpression[source.value=/${regex.replaceAll("/", "\\u002F")}/]`, message },
      ],
    },
  };
});

export default defineConfig(
  { ignores: ["build", "dist"] },
  javascript.configs.recommended,
  typescript.configs.strictTypeChecked,
  {
    languageOptions: {
      globals: globals.node,
      parserOptions: {
        project: ["tsconfig.json", "test/tsconfig.json"],
        tsconfigRootDir: import.meta.dirname,
      },
    },
    rules: {
      "@typescript-eslint/restrict-template-expressions": ["error", { allowNumber: true }],
      "@typescript-eslint/no-confusing-void-expression": ["error", { ignoreArrowShorthand: true }],
    },
  },
  importDirection,
  {
    // Tests are untyped, and misuse the library on purpose. They keep the rules that catch a test which cannot fail.
    files: ["test/**"],
    extends: [typescript.configs.disableTypeChecked],
    languageOptions: { parserOptions: { project: ["test/tsconfig.json"] } },
    rules: {
      "@typescript-eslint/no-floating-promises": "error",
      "@typescript-eslint/no-explicit-any": "off",
    },
  },
  { files: ["*.mjs"], extends: [typescript.configs.disableTypeChecked] },
);
