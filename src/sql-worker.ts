// The script of the process in which DuckDB runs.
import { serveQuery } from "./sql/engine/engine.js";

await serveQuery();
