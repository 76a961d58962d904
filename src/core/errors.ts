import { inspect, types } from "node:util";

import { hideCredentials, mayBeKey } from "./secrets.js";

/** What kind of failure an error reports. Codes are stable; messages are not. */
export type ErrorCode =
  | "ABORTED"
  | "ALREADY_EXISTS"
  | "CLUSTER"
  | "DISK_FULL"
  | "DTYPE_MISMATCH"
  | "INTERNAL"
  | "INVALID_ARGUMENT"
  | "INVALID_AXIS"
  | "INVALID_INDEX"
  | "INVALID_VALUE"
  | "MEMORY_LIMIT"
  | "NOT_FOUND"
  | "OUT_OF_MEMORY"
  | "SETUP"
  | "SHAPE_MISMATCH"
  | "STORAGE"
  | "TASK_FAILED"
  | "TOO_LARGE"
  | "UNKNOWN_OPTION"
  | "UNSENDABLE"
  | "UNSUPPORTED"
  | "VERSION_CHANGED"
  | "WORKER_DIED"
  | "WRONG_KEY";

export interface ErrorDetails {
  readonly received?: unknown;
  readonly remedy?: string | undefined;
  readonly cause?: unknown;
}

/** The depth and the length of the nested lists that an error keeps. */
const deepestKept = 3;
const longestKept = 64;

/** What an error may keep of a value. Errors get logged, and any object may be options that hold a key. */
function withoutSecrets(value: unknown, depth = 0): unknown {
  if (typeof value === "string") return depth > 0 && mayBeKey(value) ? undefined : hideCredentials(value);
  if (Array.isArray(value) && depth < deepestKept)
    return Array.from(value.slice(0, longestKept), (item) => withoutSecrets(item, depth + 1));
  if (types.isDate(value)) return new Date(value);
  return typeof value === "function" || (typeof value === "object" && value !== null) ? undefined : value;
}

/** Every error that tilewise throws. */
export class TilewiseError extends Error {
  override name = "TilewiseError";
  readonly code: ErrorCode;
  /** The function or task that failed. */
  readonly operation: string;
  /** The values at fault, if any. Objects are left out, since one might hold a key. */
  declare readonly received?: unknown;
  /** What to do about it, if anything can be done. */
  declare readonly remedy?: string;

  constructor(code: ErrorCode, operation: string, problem: string, details: ErrorDetails = {}) {
    const { remedy } = details;
    const received = withoutSecrets(details.received);
    const sentence = /[.?]$/.test(problem) ? problem : `${problem}.`;
    const message = `${operation}: ${remedy ? `${sentence} ${remedy}` : problem}`;
    super(hideCredentials(message), "cause" in details ? { cause: details.cause } : {});
    this.code = code;
    this.operation = operation;
    if (received !== undefined) this.received = received;
    if (remedy) this.remedy = remedy;
  }
}

/** A user's function threw. `cause` is what it threw or, from a worker, a copy of that. */
export class TaskError extends TilewiseError {
  override name = "TaskError";

  constructor(task: string, cause: unknown) {
    super("TASK_FAILED", task, `the task failed: ${messageOf(cause)}`, { cause });
  }
}

/** The message of anything that was thrown. */
export function messageOf(thrown: unknown): string {
  if (typeof thrown === "string") return thrown;
  const message = (thrown as { message?: unknown } | null | undefined)?.message;
  return typeof message === "string" ? message : show(thrown);
}

/** The `code` of a Node or addon error. */
export function codeOf(thrown: unknown): unknown {
  return (thrown as { code?: unknown } | null | undefined)?.code;
}

/** How much of a text or a list a message shows. */
const shown = { characters: 200, items: 16, depth: 3 };

/** A value as a message shows it. An object's fields are left out, since one might be a key. */
export function show(value: unknown): string {
  if (typeof value === "string")
    return JSON.stringify(value.length > shown.characters ? `${value.slice(0, shown.characters)}...` : value);
  if (typeof value === "function") return "a function";
  if (typeof value !== "object" || value === null) return inspect(value);
  if (types.isDate(value)) return inspect(new Date(value));
  if (!Array.isArray(value))
    return kindOf(value) === "Object" ? "an object" : `an instance of ${kindOf(value)}`;
  return showList(value, shown.depth);
}

const hiddenText = "text that may be a key";

function showList(list: readonly unknown[], depth: number): string {
  if (depth === 0) return "[...]";
  const items = Array.from(list.slice(0, shown.items), (item) => {
    if (Array.isArray(item)) return showList(item, depth - 1);
    return mayBeKey(item) ? hiddenText : show(item);
  });
  return `[${items.join(", ")}${list.length > shown.items ? ", ..." : ""}]`;
}

/** The name of an object's class. */
export function kindOf(value: object): string {
  const prototype = Object.getPrototypeOf(value) as { constructor?: { name?: string } } | null;
  return prototype === null ? "Object" : prototype.constructor?.name || "an anonymous class";
}

/** The error for an argument that is not what the operation takes. */
export function invalid(
  operation: string,
  parameter: string,
  wanted: string,
  received: unknown,
): TilewiseError {
  const isHidden = mayBeKey(received);
  return new TilewiseError(
    "INVALID_ARGUMENT",
    operation,
    `${parameter} must be ${wanted}, not ${isHidden ? hiddenText : show(received)}`,
    isHidden ? {} : { received },
  );
}

/** The error that an aborted run rejects with. It has the name that the platform gives such errors. */
export function abortError(operation: string, reason: unknown): TilewiseError {
  const error = new TilewiseError("ABORTED", operation, "the run was aborted", { cause: reason });
  error.name = "AbortError";
  return error;
}

export function checkNotAborted(operation: string, signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortError(operation, signal.reason);
}

const addonCodes: readonly unknown[] = ["INVALID_VALUE", "OUT_OF_MEMORY", "SETUP", "STORAGE"];

/** Gives an error from the addon, or a fault of our own, the form that users are promised. */
export function toTilewiseError(operation: string, thrown: unknown): TilewiseError {
  if (thrown instanceof TilewiseError) return thrown;
  if (addonCodes.includes(codeOf(thrown))) {
    return new TilewiseError(codeOf(thrown) as ErrorCode, operation, messageOf(thrown));
  }
  return new TilewiseError("INTERNAL", operation, messageOf(thrown), { cause: thrown });
}
