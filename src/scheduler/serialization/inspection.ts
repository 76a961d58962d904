// Reads closures through V8's inspector, in this thread and synchronously. It needs no flag and opens no port.
import type * as Inspector from "node:inspector";
import { createRequire } from "node:module";

import { at } from "../../core/lists.js";

export interface Origin {
  /** The variables of each enclosing scope, innermost first, without the global one. */
  readonly scopes: readonly Record<string, unknown>[];
  readonly globals: Record<string, unknown>;
  readonly url: string;
  readonly line: number;
  readonly column: number;
}

interface Link {
  readonly session: Inspector.Session;
  /** An object that both we and the inspector can reach, through which values pass by identity. */
  readonly tray: { value?: unknown };
  readonly trayId: string;
}

const objectGroup = "tilewise";
let link: Link | undefined;

function ask(session: Inspector.Session, method: string, parameters: object = {}): unknown {
  let outcome: { error: Error | null; answer: unknown } | undefined;
  session.post(method, parameters, (error, answer) => (outcome = { error, answer }));
  if (!outcome) throw new Error("this runtime's inspector does not answer synchronously");
  if (outcome.error) throw outcome.error;
  return outcome.answer;
}

function connect(): Link {
  // Deno's does not answer in time, and inside a notebook's cell asking it ends the process.
  if ("Deno" in globalThis) throw new Error("Deno has no inspector that can be used");
  const session = new (createRequire(import.meta.url)("node:inspector") as typeof Inspector).Session();
  session.connect();
  const tray = {};
  // Under a test runner or a notebook our global object may not be the inspector's, but `process` is shared.
  Reflect.set(process, "tilewiseTray", tray);
  try {
    const { result } = ask(session, "Runtime.evaluate", {
      expression: "process.tilewiseTray",
    }) as Inspector.Runtime.EvaluateReturnType;
    if (result.objectId === undefined) throw new Error("the inspector cannot reach this context");
    return { session, tray, trayId: result.objectId };
  } finally {
    Reflect.deleteProperty(process, "tilewiseTray");
  }
}

let scripts = new Map<string, { url: string; isModule: boolean }>();

/** Enabling the debugger, for a moment, is the only way to list scripts. */
function listScripts(session: Inspector.Session): void {
  const found: typeof scripts = new Map();
  const note = ({ params }: { params: Inspector.Debugger.ScriptParsedEventDataType }): void => {
    found.set(params.scriptId, { url: params.url, isModule: params.isModule === true });
  };
  session.on("Debugger.scriptParsed", note);
  ask(session, "Debugger.enable");
  ask(session, "Debugger.disable");
  session.off("Debugger.scriptParsed", note);
  scripts = found;
}

/** The URLs of the ES modules that were loaded when a function's script was last looked for. */
export const knownModules = (): string[] =>
  [...scripts.values()].flatMap(({ url, isModule }) => (isModule ? url : []));

/** Undefined for a function that has no source. Throws where the runtime has no usable inspector. */
export function inspectFunction(value: object): Origin | undefined {
  const { session, tray, trayId } = (link ??= connect());
  const onTray = (
    functionDeclaration: string,
    objectIds: readonly (string | undefined)[] = [],
  ): string | undefined => {
    const call = {
      objectId: trayId,
      functionDeclaration,
      arguments: objectIds.map((objectId) => ({ objectId })),
      objectGroup,
    };
    return (ask(session, "Runtime.callFunctionOn", call) as Inspector.Runtime.CallFunctionOnReturnType).result
      .objectId;
  };
  try {
    tray.value = value;
    const objectId = onTray("function () { return this.value; }");
    const { internalProperties = [] } = ask(session, "Runtime.getProperties", {
      objectId,
      ownProperties: true,
    }) as Inspector.Runtime.GetPropertiesReturnType;
    const [scopeList, location] = ["[[Scopes]]", "[[FunctionLocation]]"].map(
      (name) => internalProperties.find((item) => item.name === name)?.value,
    );
    if (!scopeList || !location) return undefined;
    onTray("function (scopes) { this.value = scopes; }", [scopeList.objectId]);
    const listed = Array.from(
      tray.value as ArrayLike<{ description: string; object: Record<string, unknown> }>,
    );
    const { scriptId, lineNumber, columnNumber = 0 } = location.value as Inspector.Debugger.Location;
    if (!scripts.has(scriptId)) listScripts(session);
    const scopes = listed.filter(({ description }) => description !== "Global").map(({ object }) => object);
    return {
      scopes,
      globals: at(listed, listed.length - 1).object,
      url: scripts.get(scriptId)?.url ?? "",
      line: lineNumber,
      column: columnNumber,
    };
  } finally {
    tray.value = undefined;
    ask(session, "Runtime.releaseObjectGroup", { objectGroup });
  }
}
