// What a function's source says: the variables that it takes from outside, and what it does to them.
import { createRequire } from "node:module";

import type * as Acorn from "acorn";
import type * as EslintScope from "eslint-scope";

import { getOrInsert } from "../../core/lists.js";
import { importMetaName, importName } from "./rebuild.js";

type Node = Acorn.AnyNode;

/** The properties from a variable to an object inside it. `undefined` is one that is known only at run time. */
export type Path = readonly (string | undefined)[];

export interface Use {
  /** Whether it is assigned to, or anything inside it is. */
  isWritten: boolean;
  /** The only properties that are used, or undefined if the value is also used whole. */
  members: Set<string> | undefined;
  readonly calls: { readonly path: Path; readonly method: string }[];
}

export interface Analysis {
  /** Why the function cannot be made again from its source, if it cannot. */
  readonly obstacle?: string;
  /** An expression that gives the function. */
  readonly source: string;
  /** How far into `source` the position is that V8 reports for the function. */
  readonly anchor: number;
  readonly uses: ReadonlyMap<string, Use>;
  readonly superclass?: string;
}

const load = createRequire(import.meta.url);
const refusal = (obstacle: string): Analysis => ({ obstacle, source: "", anchor: 0, uses: new Map() });

/** A method's source is no expression by itself. */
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
      // It may be the other form.
    }
  }
  return undefined;
}

function parentsOf(program: Node): Map<Node, Node | undefined> {
  const parents = new Map<Node, Node | undefined>([[program, undefined]]);
  for (const parent of parents.keys()) {
    for (const child of Object.values(parent).flat() as unknown[]) {
      if (typeof (child as Partial<Node> | null)?.type === "string") parents.set(child as Node, parent);
    }
  }
  return parents;
}

function propertyName({ computed, property }: Acorn.MemberExpression): string | undefined {
  if (!computed) return property.type === "Identifier" ? property.name : undefined;
  return property.type === "Literal" ? String(property.value) : undefined;
}

function isAssignedTo(
  node: Node,
  parent: Node | undefined,
  parents: ReadonlyMap<Node, Node | undefined>,
): boolean {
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

const changesFirstArgument =
  /^(Object|Reflect)\.(assign|set|defineProperty|defineProperties|deleteProperty|setPrototypeOf)$/;

function noteUse(
  use: Use,
  identifier: Node,
  parents: ReadonlyMap<Node, Node | undefined>,
  source: string,
): void {
  const path: (string | undefined)[] = [];
  let [node, parent] = [identifier, parents.get(identifier)];
  while (
    parent &&
    (parent.type === "ChainExpression" || (parent.type === "MemberExpression" && parent.object === node))
  ) {
    if (parent.type === "MemberExpression") path.push(propertyName(parent));
    [node, parent] = [parent, parents.get(parent)];
  }
  const [member, method] = [path[0], path.at(-1)];
  if (member === undefined) use.members = undefined;
  else use.members?.add(member);

  use.isWritten ||= isAssignedTo(node, parent, parents);
  if (parent?.type !== "CallExpression") return;
  if (parent.callee === node && method !== undefined) use.calls.push({ path: path.slice(0, -1), method });
  use.isWritten ||=
    parent.arguments[0] === node &&
    changesFirstArgument.test(source.slice(parent.callee.start, parent.callee.end));
}

function findObstacle(root: Node, parents: ReadonlyMap<Node, Node | undefined>): string | undefined {
  const isInside = (node: Node, types: RegExp): boolean => {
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
  // Evaluating the class again would run these again, perhaps to another result.
  const hasState = root.body.body.some(
    (part) => part.type === "StaticBlock" || (part.static && part.type === "PropertyDefinition"),
  );
  const isComputed =
    root.body.body.some((part) => part.type !== "StaticBlock" && part.computed) ||
    (root.superClass && root.superClass.type !== "Identifier");
  return hasState || isComputed ? "is a class with static fields or computed parts" : undefined;
}

function withoutImports(source: string, nodes: Iterable<Node>): string {
  let text = source;
  const imports = [...nodes].filter(
    (node) =>
      node.type === "ImportExpression" || (node.type === "MetaProperty" && node.meta.name === "import"),
  );
  for (const node of imports.sort((first, second) => second.start - first.start)) {
    const [name, end] =
      node.type === "ImportExpression"
        ? [importName, node.start + "import".length]
        : [importMetaName, node.end];
    text = text.slice(0, node.start) + name + text.slice(end);
  }
  return text;
}

/** The static block by which esbuild, and so tsx, gives a class its name, if the class has one. */
function namingBlockOf(root: Node, source: string): Acorn.StaticBlock | undefined {
  if (root.type !== "ClassExpression") return undefined;
  return root.body.body
    .filter((part) => part.type === "StaticBlock")
    .find(({ start, end }) =>
      /^static\s*\{\s*__name\d*\(this,\s*"[^"]*"\);?\s*\}$/.test(source.slice(start, end)),
    );
}

function analyseText(text: string): Analysis {
  if (/\{\s*\[native code\]\s*\}\s*$/.test(text)) return refusal("is bound or built in, so it has no source");
  const parsed = parse(text);
  if (!parsed) return refusal("has source that cannot stand alone");
  const { program, source, start } = parsed;
  const parents = parentsOf(program);
  const root = [...parents.keys()].find(({ type }) => /(Function|Class)Expression$/.test(type)) as Node;
  const naming = namingBlockOf(root, source);
  if (naming) {
    // A class gets its name when it is made again, so the block can go. Blanks keep the positions of the rest.
    const blanks = source.slice(naming.start, naming.end).replace(/./g, " ");
    return analyseText(text.slice(0, naming.start - start) + blanks + text.slice(naming.end - start));
  }
  const obstacle = findObstacle(root, parents);
  if (obstacle !== undefined) return refusal(obstacle);

  const scopes = (load("eslint-scope") as typeof EslintScope).analyze(program as never, {
    ecmaVersion: 2022,
    sourceType: "module",
    fallback: "iteration",
  });
  const uses = new Map<string, Use>();
  for (const { identifier } of scopes.globalScope?.through ?? []) {
    const use = getOrInsert(uses, identifier.name, (): Use => ({
      isWritten: false,
      members: new Set(),
      calls: [],
    }));
    noteUse(use, identifier as unknown as Node, parents, source);
  }
  for (const name of ["eval", "arguments"])
    if (uses.has(name)) return refusal(`uses "${name}" from outside itself`);

  const anchor = root.type === "FunctionExpression" ? start + text.indexOf("(") : start;
  const superclass =
    root.type === "ClassExpression" && root.superClass?.type === "Identifier"
      ? root.superClass.name
      : undefined;
  return { source: withoutImports(source, parents.keys()), anchor, uses, ...(superclass && { superclass }) };
}

const mostAnalyses = 1000;
const analyses = new Map<string, Analysis>();

/** Closures made in a loop share their source, which is parsed once. */
export function analyse(value: object): Analysis {
  if (analyses.size >= mostAnalyses) analyses.clear();
  const text = Function.prototype.toString.call(value);
  return getOrInsert(analyses, text, () => analyseText(text));
}
