// Loads modules for a function that runs away from the file in which it was written.
import { existsSync } from "node:fs";
import { createRequire, isBuiltin } from "node:module";
import { isAbsolute, join } from "node:path";
import { pathToFileURL } from "node:url";

import { messageOf, show, TilewiseError } from "../../core/errors.js";
import { suggest } from "../../core/options.js";
import { getInstallation } from "../installation.js";
import type { Reference } from "./format.js";

/**
 * The URL that a script's imports are relative to. One with no file, such as a notebook's cell, is in the working
 * folder.
 */
export function baseUrl(url = ""): string {
  return url.startsWith("file:")
    ? url
    : pathToFileURL(isAbsolute(url) ? url : join(process.cwd(), "script")).href;
}

/** Resolves `specifier` as the module at `url` would, to something that can be imported from anywhere. */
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
  if (located === "tilewise") return getInstallation().loadExports();
  return options ? import(/* @vite-ignore */ located, options) : import(/* @vite-ignore */ located);
}

/** Makes the `import()` or `require` function of the module at `url`. */
export function loaderFor(style: "import" | "require", url: string): unknown {
  if (style === "require") return createRequire(baseUrl(url));
  return async (specifier: unknown, options?: ImportCallOptions) =>
    importModule(locateModule(String(specifier), url), options);
}

/** Moves a package's path to the working folder if it does not exist here, as may happen on another machine. */
function relocate(module: string): string {
  const [, inPackage] = /^(?:file:|\/).*?\/(node_modules\/.*)$/.exec(module) ?? [];
  if (inPackage === undefined || existsSync(isAbsolute(module) ? module : new URL(module))) return module;
  return isAbsolute(module) ? join(process.cwd(), inPackage) : new URL(inPackage, baseUrl()).href;
}

/** Loads the module of a `Reference`. The result is boxed, since a module may export `then`. */
async function loadModule(module: string, isCommonJS: boolean | undefined): Promise<{ value: unknown }> {
  if (module === "") return { value: globalThis };
  try {
    return { value: isCommonJS ? createRequire(import.meta.url)(module) : await importModule(module) };
  } catch (cause) {
    const problem = `the module ${show(module)} did not load: ${messageOf(cause)}`;
    throw new TilewiseError("NOT_FOUND", "import", problem, { received: module, cause });
  }
}

/** Loads the value that a reference names. The value is boxed, since it may be a thenable. */
export async function resolveReference({
  module: given,
  path,
  isCommonJS,
}: Reference): Promise<{ value: unknown }> {
  const module = relocate(given);
  let { value } = await loadModule(module, isCommonJS);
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
