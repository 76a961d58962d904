import javascript from "@eslint/js";
import { defineConfig } from "eslint/config";
import { createNodeResolver, importX } from "eslint-plugin-import-x";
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

/** A rule that reports whatever matches a selector. ESLint's own takes one list for each file, which the layers use. */
const forbid = (selector, message) => ({
  create: (context) => ({ [selector]: (node) => context.report({ node, message }) }),
});

const idiomRules = {
  "no-array-declaration": forbid(
    'VariableDeclarator[id.type="ArrayPattern"]:matches([init.type="ArrayExpression"], [init.type="TSAsExpression"][init.expression.type="ArrayExpression"])',
    "Declare each variable by itself, not through an array literal.",
  ),
  "no-assignment-as-value": forbid(
    ":matches(AssignmentExpression, UpdateExpression):not(ExpressionStatement > *, ForStatement > .init, ForStatement > .update, ForStatement > SequenceExpression > *)",
    "Make this assignment a statement of its own, not a value inside an expression.",
  ),
};

const plainIdioms = {
  files: ["src/**"],
  plugins: { idioms: { rules: idiomRules } },
  rules: { "idioms/no-array-declaration": "error", "idioms/no-assignment-as-value": "error" },
};

const noCycles = {
  files: ["src/**"],
  plugins: { "import-x": importX },
  settings: {
    "import-x/extensions": [".ts"],
    "import-x/parsers": { "@typescript-eslint/parser": [".ts"] },
    "import-x/resolver-next": [createNodeResolver({ extensionAlias: { ".js": [".ts", ".js"] } })],
  },
  rules: {
    // A dynamic import loads nothing until it is called. An entry point's import of itself is not reported.
    "import-x/no-cycle": ["error", { ignoreExternal: true, allowUnsafeDynamicCyclicDependency: true }],
    // Under verbatimModuleSyntax, `import { type X }` loads its module, and `import type { X }` does not.
    "@typescript-eslint/no-import-type-side-effects": "error",
  },
};

/** The rules by which some files may import only from their own layer and the allowed ones. */
function importsOnly(files, layer, allowed, message) {
  const forbidden = Object.keys(layers).filter((other) => other !== layer && !allowed.includes(other));
  const topLevel = ["entries/", "(index|worker|dask-worker|sql-worker|handlers|formats)\\.js$"];
  const regex = `^(\\.\\./)+(${[...forbidden.map((name) => `${name}/`), ...topLevel].join("|")})`;
  return {
    files,
    rules: {
      "no-restricted-imports": ["error", { patterns: [{ regex, message }] }],
      "no-restricted-syntax": [
        "error",
        { selector: `ImportExpression[source.value=/${regex.replaceAll("/", "\\u002F")}/]`, message },
      ],
    },
  };
}

const importDirection = Object.entries(layers).map(([layer, allowed]) => {
  const message = `src/${layer} may import only: ${allowed.join(", ") || "itself"}.`;
  return importsOnly([`src/${layer}/**`], layer, allowed, message);
});

const engineKnowsNoFormat = importsOnly(
  ["src/array/{expr,rewrite,plan,run,routines}/**"],
  "array",
  layers.array.filter((layer) => layer !== "tiledb"),
  "The array engine knows storage only through src/core/storage.ts.",
);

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
  engineKnowsNoFormat,
  noCycles,
  plainIdioms,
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
  { files: ["*.mjs", "test/**/*.mjs"], extends: [typescript.configs.disableTypeChecked] },
);
