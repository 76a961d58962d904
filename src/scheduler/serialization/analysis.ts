// Analyses a function's source: which variables it takes from outside, and what it does to them.
//
// For `(x) => { seen.push(x); return x * options.scale; }` it finds two variables. `seen` has a call of `push`, and
// of `options` only the member `scale` is used. The values are not known here; inspection.ts reads those.
import { createRequire } from "node:module";

import type * as Acorn from "acorn";
import type * as EslintScope from "eslint-scope";

import { getOrInsert } from "../../core/lists.js";
import { RecentMap } from "../../core/recent.js";
import { importMetaName, importName } from "./rebuild.js";

type AstNode = Acorn.AnyNode;
/** The parent of every node of a syntax tree. The root has none. */
type Parents = ReadonlyMap<AstNode, AstNode | undefined>;

/** The property names that lead from a variable to an object inside it. `undefined` is a name computed at run time. */
export type PropertyPath = readonly (string | undefined)[];

/** What a function does with one variable from outside it. */
export interface VariableUse {
  /** Whether the variable, or anything inside it, is assigned to. */
  isWritten: boolean;
  /** The only properties that are used, or undefined if the value is also used whole. */
  members: Set<string> | undefined;
  /** The methods that are called on the value, or on objects inside it. */
  readonly calls: { readonly path: PropertyPath; readonly method: string }[];
}

/** What a function's source says about it. */
export interface SourceAnalysis {
  /** Why the function cannot be made again from its source, if it cannot. */
  readonly obstacle?: string;
  /** An expression that gives the function. */
  readonly source: string;
  /** The offset in `source` of the position that V8 reports as the function's location. */
  readonly positionOffset: number;
  /** The function's free variables, by name. */
  readonly uses: ReadonlyMap<string, VariableUse>;
  /** For a class, the variable that names its superclass. */
  readonly superclass?: string;
}

const load = createRequire(import.meta.url);
const unusable = (obstacle: string): SourceAnalysis => ({
  obstacle,
  source: "",
  positionOffset: 0,
  uses: new Map(),
});

/** The texts to put around a function's source to make an expression of it. The second is for a method. */
const wrappings: readonly (readonly [string, string])[] = [
  ["(", ")"],
  ["({}).constructor.values({", "})[0]"],
];

function parse(text: string): { program: Acorn.Program; source: string; start: number } | undefined {
  for (const [before, after] of wrappings) {
    const source = before + text + after;
    try {
      return {
        program: (load("acorn") as typeof Acorn).parse(source, {
          ecmaVersion: "latest",
          sourceType: "module",
          ranges: true,
        }),
        source,
        start: before.length,
      };
    } catch {
      // The source may need the next wrapping.
    }
  }
  return undefined;
}

function parentsOf(program: AstNode): Map<AstNode, AstNode | undefined> {
  const parents = new Map<AstNode, AstNode | undefined>([[program, undefined]]);
  for (const parent of parents.keys()) {
    for (const child of Object.values(parent).flat() as unknown[]) {
      if (typeof (child as Partial<AstNode> | null)?.type === "string") parents.set(child as AstNode, parent);
    }
  }
  return parents;
}

function propertyName({ computed, property }: Acorn.MemberExpression): string | undefined {
  if (!computed) return property.type === "Identifier" ? property.name : undefined;
  return property.type === "Literal" ? String(property.value) : undefined;
}

function isAssignedTo(node: AstNode, parent: AstNode | undefined, parents: Parents): boolean {
  switch (parent?.type) {
    case "AssignmentExpression":
    case "AssignmentPattern":
    case "ForInStatement":
    case "ForOfStatement":
      return parent.left === node;
    case "UpdateExpression":
    case "ArrayPattern":
    case "RestElement":
      return true;
    case "UnaryExpression":
      return parent.operator === "delete";
    case "Property":
      return parent.value === node && parents.get(parent)?.type === "ObjectPattern";
    default:
      return false;
  }
}

/** The built-in functions that change their first argument. */
const changesFirstArgument =
  /^(Object|Reflect)\.(assign|set|defineProperty|defineProperties|deleteProperty|setPrototypeOf)$/;

/** Adds to `use` what one occurrence of its variable does. */
function noteUse(use: VariableUse, identifier: AstNode, parents: Parents, source: string): void {
  // Climb from the variable to the end of its chain of members: from `a` to `a.b.c`.
  const path: (string | undefined)[] = [];
  let node = identifier;
  let parent = parents.get(node);
  while (
    parent &&
    (parent.type === "ChainExpression" || (parent.type === "MemberExpression" && parent.object === node))
  ) {
    if (parent.type === "MemberExpression") path.push(propertyName(parent));
    node = parent;
    parent = parents.get(node);
  }
  const [member] = path;
  if (member === undefined) use.members = undefined;
  else use.members?.add(member);

  use.isWritten ||= isAssignedTo(node, parent, parents);
  if (parent?.type !== "CallExpression") return;
  const method = path.at(-1);
  if (parent.callee === node && method !== undefined) use.calls.push({ path: path.slice(0, -1), method });
  use.isWritten ||=
    parent.arguments[0] === node &&
    changesFirstArgument.test(source.slice(parent.callee.start, parent.callee.end));
}

/** Says why a function cannot be rebuilt from its source, if it cannot. */
function findObstacle(root: AstNode, parents: Parents): string | undefined {
  const isInside = (node: AstNode, types: RegExp): boolean => {
    for (let above = parents.get(node); above; above = parents.get(above))
      if (types.test(above.type)) return true;
    return false;
  };
  for (const node of parents.keys()) {
    if (node.type === "ThisExpression" && !isInside(node, /^(Function(Expression|Declaration)|ClassBody)$/))
      return 'captures "this"';
    if (node.type === "Super" && !isInside(node, /^ClassBody$/)) return 'uses "super"';
  }
  if (root.type !== "ClassExpression") return undefined;
  // Rebuilding a class evaluates its static and computed parts again, perhaps with another result.
  const hasState = root.body.body.some(
    (part) => part.type === "StaticBlock" || (part.static && part.type === "PropertyDefinition"),
  );
  const isComputed =
    root.body.body.some((part) => part.type !== "StaticBlock" && part.computed) ||
    (root.superClass && root.superClass.type !== "Identifier");
  return hasState || isComputed ? "is a class with static fields or computed parts" : undefined;
}

/** Replaces `import()` and `import.meta` with variables, which a rebuilt function is given for its original file. */
function withoutImports(source: string, nodes: Iterable<AstNode>): string {
  let text = source;
  const imports = [...nodes].filter(
    (node) =>
      node.type === "ImportExpression" || (node.type === "MetaProperty" && node.meta.name === "import"),
  );
  for (const node of imports.sort((first, second) => second.start - first.start)) {
    const isCall = node.type === "ImportExpression";
    const end = isCall ? node.start + "import".length : node.end;
    text = text.slice(0, node.start) + (isCall ? importName : importMetaName) + text.slice(end);
  }
  return text;
}

/** The static block by which esbuild, and so tsx, gives a class its name, if the class has one. */
function namingBlockOf(root: AstNode, source: string): Acorn.StaticBlock | undefined {
  if (root.type !== "ClassExpression") return undefined;
  return root.body.body
    .filter((part) => part.type === "StaticBlock")
    .find(({ start, end }) =>
      /^static\s*\{\s*__name\d*\(this,\s*"[^"]*"\);?\s*\}$/.test(source.slice(start, end)),
    );
}

/** Finds the free variables of a program, and how each is used. */
function findUses(program: Acorn.Program, parents: Parents, source: string): Map<string, VariableUse> {
  const scopes = (load("eslint-scope") as typeof EslintScope).analyze(program as never, {
    ecmaVersion: 2022,
    sourceType: "module",
    fallback: "iteration",
  });
  const uses = new Map<string, VariableUse>();
  for (const { identifier } of scopes.globalScope?.through ?? []) {
    const use = getOrInsert(uses, identifier.name, (): VariableUse => ({
      isWritten: false,
      members: new Set(),
      calls: [],
    }));
    noteUse(use, identifier as unknown as AstNode, parents, source);
  }
  return uses;
}

function analyseText(text: string): SourceAnalysis {
  if (/\{\s*\[native code\]\s*\}\s*$/.test(text))
    return unusable("is bound or built in, so it has no source");
  const parsed = parse(text);
  if (!parsed) return unusable("has source that cannot stand alone");
  const { program, source, start } = parsed;
  const parents = parentsOf(program);
  const root = [...parents.keys()].find(({ type }) => /(Function|Class)Expression$/.test(type)) as AstNode;
  const naming = namingBlockOf(root, source);
  if (naming) {
    // A rebuilt class is given its name anyway, so the block can go. Blanks preserve the positions of the rest.
    const blanks = source.slice(naming.start, naming.end).replace(/./g, " ");
    return analyseText(text.slice(0, naming.start - start) + blanks + text.slice(naming.end - start));
  }
  const obstacle = findObstacle(root, parents);
  if (obstacle !== undefined) return unusable(obstacle);

  const uses = findUses(program, parents, source);
  for (const name of ["eval", "arguments"])
    if (uses.has(name)) return unusable(`uses "${name}" from outside itself`);

  const positionOffset = root.type === "FunctionExpression" ? start + text.indexOf("(") : start;
  const superclass =
    root.type === "ClassExpression" && root.superClass?.type === "Identifier"
      ? root.superClass.name
      : undefined;
  return {
    source: withoutImports(source, parents.keys()),
    positionOffset,
    uses,
    ...(superclass && { superclass }),
  };
}

const analyses = new RecentMap<string, SourceAnalysis>(1000);

/** Analyses a function. Analyses are cached by source, since closures made in a loop share theirs. */
export function analyse(value: object): SourceAnalysis {
  const text = Function.prototype.toString.call(value);
  return getOrInsert(analyses, text, () => analyseText(text));
}
