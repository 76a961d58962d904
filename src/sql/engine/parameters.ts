// A query's parameters: bound to its statements, and written into the text that is planned.
//
// `json_serialize_plan` takes no parameters. If they are left in the text, it guesses their types and swallows their
// casts, so `i = $1::INTEGER` and `i = $1` give one plan though they keep different rows when $1 is 1.7. When DuckDB
// runs a statement, it binds each parameter as a constant of the value's own type. It binds `getvariable` in the same
// way, so a variable in each parameter's place gives the plan of the query that really runs.
import { type DuckDBConnection, type DuckDBPreparedStatement } from "@duckdb/node-api";

import { TilewiseError } from "../../core/errors.js";
import { isList } from "../../core/lists.js";
import type { QueryParameter, QueryParameters } from "../protocol.js";
import { sqlParameter } from "./sql-types.js";

function valuesByName(parameters: QueryParameters = []): Map<string, QueryParameter> {
  return new Map(
    isList(parameters)
      ? parameters.map((value, place) => [String(place + 1), value])
      : Object.entries(parameters),
  );
}

export function bindParameters(
  statement: DuckDBPreparedStatement,
  parameters: QueryParameters | undefined,
): void {
  const values = valuesByName(parameters);
  for (let place = 1; place <= statement.parameterCount; place++) {
    const name = statement.parameterName(place);
    const value = values.get(name);
    if (value === undefined)
      throw new TilewiseError("INVALID_ARGUMENT", "sql", `params has no value for $${name}`);
    statement.bindValue(place, ...sqlParameter(value));
  }
}

/** A parameter in a query's text. A bare `?` has no name. */
interface Placeholder {
  readonly start: number;
  readonly stop: number;
  readonly name: string | undefined;
}

const letter = String.raw`[A-Za-z_\u0080-\uffff]`;
const letterOrDigit = String.raw`[\w\u0080-\uffff]`;

/** The tokens of DuckDB's SQL that are parameters, or that can hold what looks like one. */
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

/** Where the comment ends that is open at `start`. Comments nest. */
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

function findPlaceholders(text: string): Placeholder[] {
  const tokens = new RegExp(token);
  const found: Placeholder[] = [];
  for (let match = tokens.exec(text); match; match = tokens.exec(text)) {
    const { comment, position, name, bare } = match.groups ?? {};
    if (comment) tokens.lastIndex = endOfComment(text, tokens.lastIndex);
    else if (position ?? name ?? bare)
      found.push({ start: match.index, stop: tokens.lastIndex, name: position ?? name?.toLowerCase() });
  }
  return found;
}

function replaceAll(
  text: string,
  placeholders: readonly Placeholder[],
  replacements: readonly string[],
): string {
  const pieces = placeholders.map(
    ({ start }, place) =>
      `${text.slice(placeholders[place - 1]?.stop ?? 0, start)} ${replacements[place] ?? ""} `,
  );
  return pieces.join("") + text.slice(placeholders.at(-1)?.stop ?? 0);
}

/** Whether DuckDB parses two texts as the same query. It can tell only of a SELECT. */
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

/** SQL that DuckDB binds as it would a parameter with this value. */
async function standIn(
  connection: DuckDBConnection,
  name: string,
  place: number,
  given: QueryParameter,
): Promise<string> {
  const [value, type] = sqlParameter(given);
  // A list or bytes can be large and prune nothing, so the plan is told only their type.
  if (isList(given) || given instanceof Uint8Array) return `CAST($${name} AS ${type.toString()})`;
  const variable = `tilewise_parameter_${place}`;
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
  const placeholders = findPlaceholders(text);
  const names = placeholders.map(({ name }, place) => name ?? String(place + 1));
  // DuckDB numbers each `?` as it walks the syntax tree, so we check that this follows the order of the text.
  if (placeholders.some(({ name }) => name === undefined)) {
    const numbered = replaceAll(
      text,
      placeholders,
      names.map((name) => `$${name}`),
    );
    if (!(await parseAlike(connection, text, numbered))) return undefined;
  }

  // DuckDB ignores the case of a parameter's name.
  const given = valuesByName(parameters);
  const values = new Map([...given].map(([name, value]) => [name.toLowerCase(), value]));
  if (values.size < given.size) return undefined;
  const standIns = new Map<string, string>();
  for (const name of new Set(names)) {
    const value = values.get(name);
    if (value === undefined) return undefined;
    standIns.set(name, await standIn(connection, name, standIns.size, value));
  }
  return replaceAll(
    text,
    placeholders,
    names.map((name) => standIns.get(name) ?? ""),
  );
}
