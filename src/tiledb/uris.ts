import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";

import { invalid, messageOf, TilewiseError } from "../core/errors.js";
import { checkText, suggest } from "../core/options.js";

const remoteSchemes = ["s3", "azure", "gcs", "gs", "http", "https"];

/** The schemes that libtiledb knows and tilewise cannot serve, each with what to use instead. */
const refusedSchemes = new Map([
  ["mem", "Workers would not share them; use a temporary folder."],
  ["tiledb", "tilewise must see an array's files, which TileDB's service hides; give the URI of its bucket."],
]);

/** Whether a checked URI is local. Local arrays are named by absolute paths, and all others by URIs. */
export const isLocalPath = (uri: string): boolean => uri.startsWith("/");

/**
 * The path that a file URI names. TileDB writes those without escapes and Node writes them with, so text may be either.
 */
function pathOfFileUri(uri: string): string {
  const literal = uri.replace(/^file:\/\/(localhost(?=\/))?/i, "");
  try {
    return existsSync(literal) ? literal : decodeURIComponent(literal);
  } catch {
    return literal;
  }
}

function textOfUrl(operation: string, url: URL): string {
  try {
    return url.protocol === "file:" ? fileURLToPath(url) : decodeURI(url.href);
  } catch (error) {
    throw new TilewiseError(
      "INVALID_ARGUMENT",
      operation,
      `the URL cannot name an array: ${messageOf(error)}`,
    );
  }
}

/** One spelling for each array, which means the same in every worker. */
export function checkUri(operation: string, value: unknown): string {
  const text = value instanceof URL ? textOfUrl(operation, value) : value;
  if (typeof text !== "string" || text === "")
    throw invalid(operation, "the URI", "a path, a URI or a URL", value);
  const scheme = /^([a-z][a-z\d+.-]*):\/\//i.exec(text)?.[1]?.toLowerCase();
  if (scheme === undefined || scheme === "file") {
    const path = scheme ? pathOfFileUri(text) : text.replace(/^~(?=\/|$)/, homedir);
    return resolve(checkText(operation, "the URI", path));
  }
  if (/^[^/]*\/\/[^/]*@/.test(text)) {
    throw new TilewiseError("INVALID_ARGUMENT", operation, "the URI holds credentials", {
      remedy: "Give them in storageOptions.",
    });
  }
  if (remoteSchemes.includes(scheme))
    return (
      scheme +
      checkText(operation, "the URI", text)
        .slice(scheme.length)
        .replace(/(?<=[^/:])\/+$/, "")
    );
  throw new TilewiseError("UNSUPPORTED", operation, `arrays cannot be kept at ${scheme}:// URIs`, {
    received: scheme,
    remedy: refusedSchemes.get(scheme) ?? suggest(scheme, ["file", ...remoteSchemes]),
  });
}

export const lastPart = (uri: string): string => uri.replace(/\/+$/, "").replace(/^.*\//s, "");
export const parentOf = (uri: string): string => uri.slice(0, uri.lastIndexOf("/"));
