// `tilewise/sql`. Everything exported here is a promise to users.
import "../index.js";

export { sql, type SqlOptions, type SqlResult } from "../sql/result.js";
