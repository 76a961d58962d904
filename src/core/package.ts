// Where this package is installed, and what its manifest says.
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";

let manifestPath: string | undefined;

/**
 * The path of a file of this package. The package is found by its name, since the bundler decides where this code ends
 * up.
 */
export function inPackage(path: string): string {
  manifestPath ??= createRequire(import.meta.url).resolve("tilewise/package.json");
  return join(manifestPath, "..", path);
}

export interface Manifest {
  readonly version: string;
  readonly peerDependencies: Readonly<Record<string, string>>;
}

export const readManifest = (): Manifest =>
  JSON.parse(readFileSync(inPackage("package.json"), "utf8")) as Manifest;
