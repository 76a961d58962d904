// Loading modules on behalf of a function that has left the file it was written in.
import { existsSync } from "node:fs";
import { createRequire, isBuiltin } from "node:module";
import { isAbsolute, join } from "node:path";
import { pathToFileURL } from "node:url";

import { messageOf, show, TilewiseError } from "../../core/errors.js";
import { suggest } from "../../core/options.js";
import { installation } from "../installation.js";
import type { Reference } from "./packed.js";

/** A script that has no file, such as a notebook's cell, is taken to be in the working folder. */
export function baseUrl(url = ""): string {
  return url.startsWith("file:")
    ? url
    : pathToFileURL(isAbsolute(url) ? url : join(process.cwd(), "script")).href;
}

/** What to import so as to get what `specifier` would give in the module at `url`. */
export function locateModule(specifier: string, url: string): string {
  if (specifier === "tilewise" || isBuiltin(specifier) || /^[a-z][a-z\d+.-]*:/i.test(specifier))
    return specifier;
  if (isAbsolute(specifier)) return pathToFileURL(specifier).href;
  if (/^\.\.?\//.test(specifier)) return new URL(specifier, baseUrl(url)).href;
  try {
    return pathToFileURL(createRequire(baseUrl(url)).resolve(specifier)).href;
  } catch {
    // A package that only `import` can load is looked for from where tilewise is installed.
    return specifier;
  }
}

function importModule(located: string, options?: ImportCallOptions): Promise<unknown> {
  if (located === "tilewise") return installation().loadExports();
  return options ? import(/* @vite-ignore */ located, options) : import(/* @vite-ignore */ located);
}

export function loaderFor(style: "import" | "require", url: string): unknown {
  if (style === "require") return createRequire(baseUrl(url));
  return async (specifier: unknown, options?: ImportCallOptions) =>
    importModule(locateModule(String(specifier), url), options);
}

/** Another machine may have its packages in its own working folder. */
function relocate(module: string): string {
  const [, inPackage] = /^(?:file:|\/).*?\/(node_modules\/.*)$/.exec(module) ?? [];
  if (inPackage === undefined || existsSync(isAbsolute(module) ? module : new URL(module))) return module;
  return isAbsolute(module) ? join(process.cwd(), inPackage) : new URL(inPackage, baseUrl()).href;
}

export async function resolveReference({
  module: given,
  path,
  isCommonJS,
}: Reference): Promise<{ value: unknown }> {
  const module = relocate(given);
  let value: unknown;
  try {
    value =
      module === ""
        ? globalThis
        : isCommonJS
          ? createRequire(import.meta.url)(module)
          : await importModule(module);
  } catch (cause) {
    throw new TilewiseError(
      "NOT_FOUND",
      "import",
      `the module ${show(module)} did not load: ${messageOf(cause)}`,
      { received: module, cause },
    );
  }
  for (const name of path) {
    const holder = Object(value) as object;
    if (!(name in holder)) {
      throw new TilewiseError("NOT_FOUND", "import", `${show(module)} has no export ${show(name)}`, {
        received: name,
        remedy: suggest(name, Object.keys(holder)),
      });
    }
    value = Reflect.get(holder, name);
  }
  return { value };
}
