import { noteGarbage } from "../../core/garbage.js";
import { MiB } from "../../core/sizes.js";

/** DuckDB's process collects its garbage once this much has been noted. */
const mostGarbageBytes = 16 * MiB;

/** Counts buffers that are dead but hold their memory until they are collected, as DuckDB's chunks do. */
export const noteEngineGarbage = (bytes: number): void => noteGarbage(bytes, mostGarbageBytes);
