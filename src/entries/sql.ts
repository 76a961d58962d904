// The entry point `tilewise/sql`. Everything exported here is public API.
import { indexEntry } from "../scheduler/serialization/references.js";
// The main entry point installs the task handlers, even if the user never imports it.
import "../index.js";

// Importing itself is the only way for a module to get its own namespace, which users' functions may capture.
import * as everything from "./sql.js";

indexEntry(import.meta.url, everything);

export { sql, type SqlOptions, type SqlResult } from "../sql/result.js";
