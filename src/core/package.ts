// Where this package is installed, and what its manifest says.
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

export const inPackage = (path: string): string => fileURLToPath(new URL(`../../${path}`, import.meta.url));

export interface Manifest {
  readonly version: string;
  readonly peerDependencies: Readonly<Record<string, string>>;
}

export const readManifest = (): Manifest =>
  JSON.parse(readFileSync(inPackage("package.json"), "utf8")) as Manifest;
