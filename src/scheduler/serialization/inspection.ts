// Reads closures through V8's inspector, in this thread and synchronously. It needs no flag and opens no port.
import type * as Inspector from "node:inspector";
import { createRequire } from "node:module";

import { at } from "../../core/lists.js";

/** Where a function was defined: its scopes, and its position in its script. */
export interface FunctionOrigin {
  /** The variables of each enclosing scope, innermost first, without the global one. */
  readonly scopes: readonly Record<string, unknown>[];
  readonly globals: Record<string, unknown>;
  readonly url: string;
  readonly line: number;
  readonly column: number;
}

interface InspectorConnection {
  readonly session: Inspector.Session;
  /** An object that both this module and the inspector can reach, through which values pass by identity. */
  readonly mailbox: { value?: unknown };
  readonly mailboxId: string;
}

const objectGroup = "tilewise";
let connection: InspectorConnection | undefined;

/** Calls a method of the inspector, and gives its answer. */
function post(session: Inspector.Session, method: string, parameters: object = {}): unknown {
  let outcome: { error: Error | null; answer: unknown } | undefined;
  session.post(method, parameters, (error, answer) => {
    outcome = { error, answer };
  });
  if (!outcome) throw new Error("this runtime's inspector does not answer synchronously");
  if (outcome.error) throw outcome.error;
  return outcome.answer;
}

function connect(): InspectorConnection {
  // Deno's inspector does not answer synchronously, and calling it inside a notebook's cell ends the process.
  if ("Deno" in globalThis) throw new Error("Deno has no inspector that can be used");
  const session = new (createRequire(import.meta.url)("node:inspector") as typeof Inspector).Session();
  session.connect();
  const mailbox = {};
  // Under a test runner or a notebook our global object may not be the inspector's, but `process` is shared.
  Reflect.set(process, "tilewiseMailbox", mailbox);
  try {
    const { result } = post(session, "Runtime.evaluate", {
      expression: "process.tilewiseMailbox",
    }) as Inspector.Runtime.EvaluateReturnType;
    if (result.objectId === undefined) throw new Error("the inspector cannot reach this context");
    return { session, mailbox, mailboxId: result.objectId };
  } finally {
    Reflect.deleteProperty(process, "tilewiseMailbox");
  }
}

/** The scripts that V8 had loaded when they were last listed, by ID. */
let scripts = new Map<string, { url: string; isModule: boolean }>();

/** Refreshes `scripts`. Enabling the debugger for a moment is the only way to list them. */
function listScripts(session: Inspector.Session): void {
  const found: typeof scripts = new Map();
  const note = ({ params }: { params: Inspector.Debugger.ScriptParsedEventDataType }): void => {
    found.set(params.scriptId, { url: params.url, isModule: params.isModule === true });
  };
  session.on("Debugger.scriptParsed", note);
  post(session, "Debugger.enable");
  post(session, "Debugger.disable");
  session.off("Debugger.scriptParsed", note);
  scripts = found;
}

/** The URLs of the ES modules that were loaded when a function's script was last looked for. */
export const knownModules = (): string[] =>
  [...scripts.values()].flatMap(({ url, isModule }) => (isModule ? url : []));

/** Has the inspector call a function on the mailbox, and gives the ID of the object that it returns. */
function callOnMailbox(
  { session, mailboxId }: InspectorConnection,
  functionDeclaration: string,
  objectIds: readonly (string | undefined)[] = [],
): string | undefined {
  const { result } = post(session, "Runtime.callFunctionOn", {
    objectId: mailboxId,
    functionDeclaration,
    arguments: objectIds.map((objectId) => ({ objectId })),
    objectGroup,
  }) as Inspector.Runtime.CallFunctionOnReturnType;
  return result.objectId;
}

/** Reads the origin of the function that is in the mailbox. */
function readOrigin(inspector: InspectorConnection): FunctionOrigin | undefined {
  const { session, mailbox } = inspector;
  const { internalProperties = [] } = post(session, "Runtime.getProperties", {
    objectId: callOnMailbox(inspector, "function () { return this.value; }"),
    ownProperties: true,
  }) as Inspector.Runtime.GetPropertiesReturnType;
  const scopeList = internalProperties.find(({ name }) => name === "[[Scopes]]")?.value;
  const location = internalProperties.find(({ name }) => name === "[[FunctionLocation]]")?.value;
  if (!scopeList || !location) return undefined;

  callOnMailbox(inspector, "function (scopes) { this.value = scopes; }", [scopeList.objectId]);
  const scopes = Array.from(
    mailbox.value as ArrayLike<{ description: string; object: Record<string, unknown> }>,
  );
  const { scriptId, lineNumber, columnNumber = 0 } = location.value as Inspector.Debugger.Location;
  if (!scripts.has(scriptId)) listScripts(session);
  return {
    scopes: scopes.filter(({ description }) => description !== "Global").map(({ object }) => object),
    globals: at(scopes, scopes.length - 1).object,
    url: scripts.get(scriptId)?.url ?? "",
    line: lineNumber,
    column: columnNumber,
  };
}

/** Finds where a function was defined, or undefined if it has no source. It throws if the inspector is unusable. */
export function inspectFunction(value: object): FunctionOrigin | undefined {
  connection ??= connect();
  try {
    connection.mailbox.value = value;
    return readOrigin(connection);
  } finally {
    connection.mailbox.value = undefined;
    post(connection.session, "Runtime.releaseObjectGroup", { objectGroup });
  }
}
