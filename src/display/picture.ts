import { writeFile } from "node:fs/promises";
import { inspect, type InspectOptions } from "node:util";

import { publicMethods } from "../core/calls.js";
import { invalid, messageOf, TilewiseError } from "../core/errors.js";
import { isPlainObject } from "../core/lists.js";
import { checkPath } from "../core/options.js";
import { formatSize } from "../core/sizes.js";
import { inspected, jupyterDisplay, type MediaBundle } from "./notebook.js";

/** A drawing, which a notebook shows. */
export class Picture {
  readonly svg: string;

  static {
    publicMethods(this);
  }

  /** @internal */
  constructor(svg: string) {
    this.svg = svg;
  }

  /** The picture's SVG. */
  toString(): string {
    return this.svg;
  }

  /** @internal */
  [jupyterDisplay](): MediaBundle {
    return { "text/plain": `Picture { ${formatSize(this.svg.length)} of SVG }`, "image/svg+xml": this.svg };
  }

  /** @internal */
  [inspect.custom](depth: number, options: InspectOptions): string {
    inspected(this, depth, options);
    return this[jupyterDisplay]()["text/plain"];
  }
}

/** Checks the arguments of a call that draws, which are a file, options, or both. */
export function checkDrawing<Options extends object>(
  operation: string,
  first: string | URL | Options | undefined,
  second: Options | undefined,
): [file: string | undefined, options: Options | undefined] {
  if (isPlainObject(first) && second === undefined) return [undefined, first];
  const file = first === undefined ? undefined : checkPath(operation, "the file", first);
  if (file !== undefined && /\.(png|jpe?g|gif|pdf|webp)$/i.test(file))
    throw invalid(operation, "the file", "one for SVG, which is all that it draws", first);
  return [file, second];
}

export async function savePicture(operation: string, file: string, svg: string): Promise<void> {
  await writeFile(file, svg).catch((cause: unknown) => {
    throw new TilewiseError("STORAGE", operation, `the picture cannot be written: ${messageOf(cause)}`, {
      received: file,
      cause,
    });
  });
}
