// Rebuilds a function from its source. The source is evaluated inside a wrapper that declares its captured
// variables, so `(x) => x * scale` becomes, in outline:
//
//     let scale; return [(x) => x * scale, (values) => { [scale] = values; }];
import { dirname } from "node:path";
import { fileURLToPath } from "node:url";

import { RecentMap } from "../../core/recent.js";
import type { SerializedFunction } from "./format.js";
import { baseUrl, loaderFor } from "./modules.js";

// These variables replace `import` and `import.meta`. They are equally long, so columns in stack traces stay true.
export const importName = "ɵmport";
export const importMetaName = "ɵmport_meta";

/** A compiled wrapper. Each call makes a new function, with its own captured variables. */
type FunctionFactory = (
  load: unknown,
  meta: object,
  superclass: unknown,
) => [rebuilt: object, setCaptures: (values: readonly unknown[]) => void];

const factories = new RecentMap<string, FunctionFactory>(1000);

function factoryFor({
  source,
  captures,
  superclass,
  url,
  line,
  column,
}: SerializedFunction): FunctionFactory {
  const names = [...captures.keys()].join();
  const declarations =
    (names && `let ${names};`) + (superclass === undefined ? "" : `${superclass} = ɵsuper;`);
  const opening = `(function (${importName}, ${importMetaName}, ɵsuper) { "use strict"; ${declarations} return [`;
  const rest = `${source}\n, (ɵvalues) => { [${names}] = ɵvalues; }]; })\n//# sourceURL=${url.replace(/[\s"']/g, encodeURIComponent)}`;
  const key = `${opening}${line} ${column}${rest}`;
  let factory = factories.get(key);
  if (!factory) {
    // The padding puts the function at the line and column where it was written.
    const indent = Math.max(0, column - (line > 0 ? 0 : opening.length));
    factory = (0, eval)(opening + "\n".repeat(line) + " ".repeat(indent) + rest) as FunctionFactory;
    factories.set(key, factory);
  }
  return factory;
}

/** Rebuilds a function. `setCaptures` then gives its captured variables their values, in order. */
export function rebuildFunction(
  serialized: SerializedFunction,
  superclass: unknown,
): { rebuilt: object; setCaptures: (values: readonly unknown[]) => void } {
  const url = baseUrl(serialized.url);
  const meta = serialized.source.includes(importMetaName)
    ? { url, filename: fileURLToPath(url), dirname: dirname(fileURLToPath(url)) }
    : {};
  const [rebuilt, setCaptures] = factoryFor(serialized)(loaderFor("import", url), meta, superclass);
  return { rebuilt: Object.defineProperty(rebuilt, "name", { value: serialized.name }), setCaptures };
}
