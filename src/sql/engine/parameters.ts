// A query's parameters: bound to its statements, and written into the text that is planned.
//
// `json_serialize_plan` takes no parameters. If they are left in the text, it guesses their types and swallows their
// casts, so `i = $1::INTEGER` and `i = $1` give one plan though they keep different rows when $1 is 1.7. When DuckDB
// runs a statement, it binds each parameter as a constant of the value's own type. It binds `getvariable` in the same
// way, so a variable in each parameter's place gives the plan of the query that really runs.
import type { DuckDBConnection, DuckDBPreparedStatement } from "@duckdb/node-api";

import { TilewiseError } from "../../core/errors.js";
import { isList } from "../../core/lists.js";
import type { QueryParameter, QueryParameters } from "../protocol.js";
import { sqlParameter } from "./sql-types.js";

/** The parameters by name. Those in a list are named "1", "2" and so on. */
function valuesByName(parameters: QueryParameters = []): Map<string, QueryParameter> {
  return new Map(
    isList(parameters)
      ? parameters.map((value, index) => [String(index + 1), value])
      : Object.entries(parameters),
  );
}

/** Binds each of a statement's parameters, and throws if one has no value. */
export function bindParameters(
  statement: DuckDBPreparedStatement,
  parameters: QueryParameters | undefined,
): void {
  const values = valuesByName(parameters);
  for (let index = 1; index <= statement.parameterCount; index++) {
    const name = statement.parameterName(index);
    const value = values.get(name);
    if (value === undefined)
      throw new TilewiseError("INVALID_ARGUMENT", "sql", `params has no value for $${name}`);
    statement.bindValue(index, ...sqlParameter(value));
  }
}

/** Where a parameter occurs in a query's text. A bare `?` has no name. */
interface ParameterMarker {
  readonly start: number;
  readonly stop: number;
  readonly name: string | undefined;
}

const letter = String.raw`[A-Za-z_\u0080-\uffff]`;
const letterOrDigit = String.raw`[\w\u0080-\uffff]`;

/**
 * Matches the tokens of DuckDB's SQL that are parameters, and those that may hold what looks like one: comments,
 * strings with and without escapes, quoted names, dollar-quoted strings and identifiers.
 */
const token = new RegExp(
  [
    String.raw`--[^\n\r]*`,
    String.raw`(?<comment>/\*)`,
    String.raw`[eE]'[^'\\]*(?:(?:\\[^]|''|'[ \t\f]*[\n\r]\s*')[^'\\]*)*'`,
    `'[^']*'`,
    `"[^"]*"`,
    String.raw`(?<tag>\$(?:${letter}${letterOrDigit}*)?\$)[^]*?\k<tag>`,
    String.raw`${letter}(?:${letterOrDigit}|\$)*`,
    String.raw`[$?](?<position>\d+)`,
    String.raw`\$(?<name>${letter}${letterOrDigit}*)`,
    String.raw`(?<bare>\?)`,
  ].join("|"),
  "g",
);

/** Finds the end of the comment that is open at `start`, allowing for nested comments. */
function endOfComment(text: string, start: number): number {
  const marks = /\/\*|\*\//g;
  marks.lastIndex = start;
  for (let depth = 1; depth > 0;) {
    const mark = marks.exec(text);
    if (!mark) return text.length;
    depth += mark[0] === "/*" ? 1 : -1;
  }
  return marks.lastIndex;
}

function findMarkers(text: string): ParameterMarker[] {
  const tokens = new RegExp(token);
  const found: ParameterMarker[] = [];
  for (let match = tokens.exec(text); match; match = tokens.exec(text)) {
    const { comment, position, name, bare } = match.groups ?? {};
    if (comment) tokens.lastIndex = endOfComment(text, tokens.lastIndex);
    else if (position ?? name ?? bare)
      found.push({ start: match.index, stop: tokens.lastIndex, name: position ?? name?.toLowerCase() });
  }
  return found;
}

function replaceMarkers(
  text: string,
  markers: readonly ParameterMarker[],
  replacements: readonly string[],
): string {
  const parts = markers.map(
    ({ start }, index) => `${text.slice(markers[index - 1]?.stop ?? 0, start)} ${replacements[index] ?? ""} `,
  );
  return parts.join("") + text.slice(markers.at(-1)?.stop ?? 0);
}

/** Whether DuckDB parses two texts as the same query. It can tell only for a SELECT, and says no for anything else. */
async function parseAlike(connection: DuckDBConnection, first: string, second: string): Promise<boolean> {
  const result = await connection.runAndReadAll(
    "SELECT json_serialize_sql($1::VARCHAR), json_serialize_sql($2::VARCHAR)",
    [first, second],
  );
  const [one, other] = (result.getRows()[0] as string[]).map((tree) =>
    tree.replace(/"query_location":\d+/g, ""),
  );
  return one === other && one?.startsWith('{"error":false') === true;
}

/** Gives SQL that DuckDB binds as it would bind a parameter with the value `given`. */
async function constantFor(
  connection: DuckDBConnection,
  name: string,
  index: number,
  given: QueryParameter,
): Promise<string> {
  const [value, type] = sqlParameter(given);
  // A list or a blob may be large, and cannot prune a scan, so the plan is told only its type.
  if (isList(given) || given instanceof Uint8Array) return `CAST($${name} AS ${type.toString()})`;
  const variable = `tilewise_parameter_${index}`;
  const constant = `getvariable('${variable}')`;
  // A variable that was never set is an untyped null.
  if (given === null) return constant;
  await connection.run(`SET VARIABLE ${variable} = $1`, [value], [type]);
  // Like a literal, a parameter that is text takes the type of what it meets. Unlike a literal, an integer does not.
  return typeof given === "string" ? constant : `CAST(${constant} AS ${type.toString()})`;
}

/** The query with a constant for each parameter that can prune, or undefined if that cannot be done for certain. */
export async function inlineParameters(
  connection: DuckDBConnection,
  text: string,
  parameters: QueryParameters | undefined,
): Promise<string | undefined> {
  const markers = findMarkers(text);
  const names = markers.map(({ name }, index) => name ?? String(index + 1));
  // DuckDB numbers each `?` as it walks the syntax tree, so we check that this follows the order of the text.
  if (markers.some(({ name }) => name === undefined)) {
    const numbered = replaceMarkers(
      text,
      markers,
      names.map((name) => `$${name}`),
    );
    if (!(await parseAlike(connection, text, numbered))) return undefined;
  }

  // DuckDB ignores the case of a parameter's name.
  const given = valuesByName(parameters);
  const values = new Map([...given].map(([name, value]) => [name.toLowerCase(), value]));
  if (values.size < given.size) return undefined;
  const constants = new Map<string, string>();
  for (const name of new Set(names)) {
    const value = values.get(name);
    if (value === undefined) return undefined;
    constants.set(name, await constantFor(connection, name, constants.size, value));
  }
  return replaceMarkers(
    text,
    markers,
    names.map((name) => constants.get(name) ?? ""),
  );
}
