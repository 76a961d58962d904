// `tilewise/sql`. Everything exported here is a promise to users.
import { indexEntry } from "../scheduler/serialization/references.js";
import "../index.js";

import * as everything from "./sql.js";

indexEntry(import.meta.url, everything);

export { sql, type SqlOptions, type SqlResult } from "../sql/result.js";
