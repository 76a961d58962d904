// Makes a function again from its source.
import { dirname } from "node:path";
import { fileURLToPath } from "node:url";

import { baseUrl, loaderFor } from "./modules.js";
import type { PackedFunction } from "./packed.js";

// As long as what they replace, so that columns in stack traces stay true.
export const importName = "ɵmport";
export const importMetaName = "ɵmport_meta";

type Factory = (
  load: unknown,
  meta: object,
  superclass: unknown,
) => [made: object, capture: (values: readonly unknown[]) => void];

const mostFactories = 1000;
const factories = new Map<string, Factory>();

function factoryFor({ source, captures, superclass, url, line, column }: PackedFunction): Factory {
  const names = [...captures.keys()].join();
  const declarations =
    (names && `let ${names};`) + (superclass === undefined ? "" : `${superclass} = ɵsuper;`);
  const opening = `(function (${importName}, ${importMetaName}, ɵsuper) { "use strict"; ${declarations} return [`;
  const rest = `${source}\n, (ɵvalues) => { [${names}] = ɵvalues; }]; })\n//# sourceURL=${url.replace(/[\s"']/g, encodeURIComponent)}`;
  const key = `${opening}${line} ${column}${rest}`;
  let factory = factories.get(key);
  if (!factory) {
    if (factories.size >= mostFactories) factories.clear();
    // The padding puts the function at the line and column where it was written.
    factory = (0, eval)(
      opening + "\n".repeat(line) + " ".repeat(Math.max(0, column - (line > 0 ? 0 : opening.length))) + rest,
    ) as Factory;
    factories.set(key, factory);
  }
  return factory;
}

/** The function, and a way to give its captures their values, in order. */
export function rebuildFunction(
  packed: PackedFunction,
  superclass: unknown,
): { made: object; capture: (values: readonly unknown[]) => void } {
  const url = baseUrl(packed.url);
  const meta = packed.source.includes(importMetaName)
    ? { url, filename: fileURLToPath(url), dirname: dirname(fileURLToPath(url)) }
    : {};
  const [made, capture] = factoryFor(packed)(loaderFor("import", url), meta, superclass);
  return { made: Object.defineProperty(made, "name", { value: packed.name }), capture };
}
