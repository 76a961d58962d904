// Random conditions on the columns of `histories.ts`: for SQL, and for `filter` with the SQL that means the same.
import { col, type Predicate } from "tilewise/table";

import { columns, floats, instants, type Random, signed, unsigned, words } from "./histories.js";

/** SQL that is written out once its parameters have been given numbers. */
export type Text = (parameter: (value: unknown) => string) => string;

const comparators = { eq: "=", ne: "<>", lt: "<", le: "<=", gt: ">", ge: ">=" };
const numbers = [...floats, ...signed, ...unsigned, 1.7, 0.5, -0.5, 2.25, 1, 4, 255, 256, 2n ** 64n];
const numberTypes = [
  "TINYINT",
  "INTEGER",
  "BIGINT",
  "UBIGINT",
  "HUGEINT",
  "FLOAT",
  "DOUBLE",
  "DECIMAL(18,1)",
  "DECIMAL(30,2)",
];
const timeTypes = ["DATE", "TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP", "TIMESTAMP_NS", "TIMESTAMPTZ"];
const castsFor = {
  integer: [...numberTypes, "BOOLEAN"],
  float: numberTypes,
  bool: ["INTEGER", "BOOLEAN", "VARCHAR"],
  text: ["VARCHAR", "BLOB", "INTEGER", "DATE"],
  time: timeTypes,
};
const timeTexts = [
  "2024-01-02",
  "2024-01-02 12:00:00.0000005",
  "2024-01-02 01:00:00+01",
  "infinity",
  "-infinity",
];

/** A constant of the column's kind: often one of its own values, or the nearest that JavaScript has. */
function constantFor(random: Random, name: string): any {
  const { family, values } = columns[name];
  if (family === "time") return random.pick(instants);
  if (family === "bool" || random.below(2) === 0) return random.pick(values);
  return family === "text" ? random.pick([...words, "aa", "B"]) : random.pick(numbers);
}

function literal(value: any): string {
  if (value instanceof Date) return `TIMESTAMP '${value.toISOString().slice(0, -1)}'`;
  if (typeof value === "string") return `'${value}'`;
  const isSpecial = typeof value === "number" && (!Number.isFinite(value) || Object.is(value, -0));
  return isSpecial ? `'${Object.is(value, -0) ? "-0" : value}'::DOUBLE` : `(${value})`;
}

function maybeCast(random: Random, name: string, operand: Text, oneIn: number): Text {
  if (random.below(oneIn) > 0) return operand;
  const { family } = columns[name];
  const type = random.pick(castsFor[family]);
  const collation = random.pick(["NOCASE", "NOACCENT", "de"]);
  const zone = random.pick(["UTC", "Europe/Oslo"]);
  const form = random.pick([
    (text) => `${text}::${type}`,
    (text) => `CAST(${text} AS ${type})`,
    (text) => `TRY_CAST(${text} AS ${type})`,
    {
      text: (text) => `(${text} COLLATE ${collation})`,
      time: (text) => `(${text} AT TIME ZONE '${zone}')`,
    }[family] ?? ((text) => `(${text} + 1)`),
  ]);
  return maybeCast(random, name, (parameter) => form(operand(parameter)), 2 * oneIn);
}

function sqlConstant(random: Random, name: string): Text {
  let value = constantFor(random, name);
  const oddity = random.below(16);
  if (oddity === 0) value = null;
  else if (oddity < 3) value = columns[name].family === "time" ? random.pick(timeTexts) : String(value);
  const isParameter = random.below(3) > 0;
  return maybeCast(random, name, (parameter) => (isParameter ? parameter(value) : literal(value)), 3);
}

/** One comparison, with casts and parameters. DuckDB refuses a good share of them. */
export function sqlComparison(random: Random, names: readonly string[]): Text {
  const name = random.pick(names);
  const operand = maybeCast(random, name, () => `"${name}"`, 5);
  const constants = random.list(2, 7, () => sqlConstant(random, name));
  const comparator = random.pick([...Object.values(comparators), "IS DISTINCT FROM", "IS NOT DISTINCT FROM"]);
  const not = random.pick(["", "", "NOT"]);
  const [first, second] = constants;
  return random.pick<Text>([
    (parameter) => `${operand(parameter)} ${comparator} ${first(parameter)}`,
    (parameter) => `${operand(parameter)} ${comparator} ${first(parameter)}`,
    (parameter) => `${first(parameter)} ${comparator} ${operand(parameter)}`,
    (parameter) => `${operand(parameter)} ${not} BETWEEN ${first(parameter)} AND ${second(parameter)}`,
    (parameter) => `${operand(parameter)} ${not} IN (${constants.map((one) => one(parameter)).join()})`,
    (parameter) => `${operand(parameter)} IS ${not} NULL`,
  ]);
}

export function sqlCondition(random: Random, comparisons: readonly Text[], depth = 2): Text {
  const kind = depth === 0 ? "" : random.pick(["", "", "", "AND", "OR", "NOT"]);
  if (kind === "") return random.pick(comparisons);
  const first = sqlCondition(random, comparisons, depth - 1);
  const second = sqlCondition(random, comparisons, depth - 1);
  return (parameter) =>
    kind === "NOT" ? `NOT (${first(parameter)})` : `(${first(parameter)}) ${kind} (${second(parameter)})`;
}

/** SQL for a comparison by the rules of `filter`: exact for integers and times, and as in NumPy for floats. */
function exactComparison(name: string, comparator: string, value: any): string {
  const { family, sqlType } = columns[name];
  const whenNaN = `CASE WHEN "${name}" IS NOT NULL THEN ${comparator === "<>"} END`;
  if (family === "time") return `epoch_ns("${name}") ${comparator} ${value.getTime()}::HUGEINT * 1000000`;
  if (family === "text" || family === "bool") return `"${name}" ${comparator} ${literal(value)}`;
  if (Number.isNaN(value)) return whenNaN;
  if (family === "float") {
    const rounded = sqlType === "FLOAT" ? Math.fround(Number(value)) : Number(value);
    return `CASE WHEN isnan("${name}") THEN ${whenNaN} ELSE "${name}"::DOUBLE ${comparator} '${rounded}'::DOUBLE END`;
  }
  // Doubled, any constant that lies between two integers can be the odd number between their doubles.
  const bounded = typeof value === "bigint" ? value : Math.max(Math.min(value, 2 ** 70), -(2 ** 70));
  const doubled =
    typeof bounded === "bigint" ? 2n * bounded : BigInt(Math.floor(bounded)) + BigInt(Math.ceil(bounded));
  return `2 * "${name}"::HUGEINT ${comparator} '${doubled}'::HUGEINT`;
}

export interface Filter {
  readonly predicate: Predicate;
  readonly text: string;
}

function filterComparison(random: Random, names: readonly string[]): Filter {
  const name = random.pick(names);
  const [method, comparator] = random.pick(Object.entries(comparators));
  const constants = random.list(1, 5, () => constantFor(random, name));
  const other = random.pick(names.filter((one) => columns[one].family === "integer"));
  const kind = random.below(8);
  if (kind === 0) return { predicate: col(name).isNull(), text: `"${name}" IS NULL` };
  if (kind === 1 && columns[name].family === "integer")
    return {
      predicate: col(name)[method](col(other)),
      text: `"${name}"::HUGEINT ${comparator} "${other}"::HUGEINT`,
    };
  if (kind === 2)
    return {
      predicate: col(name).isIn(constants),
      text: constants.map((value) => exactComparison(name, "=", value)).join(" OR "),
    };
  return {
    predicate: col(name)[method](constants[0]),
    text: exactComparison(name, comparator, constants[0]),
  };
}

export function filterCondition(random: Random, names: readonly string[], depth = 3): Filter {
  const kind = depth === 0 ? "" : random.pick(["", "", "", "and", "or", "not"]);
  if (kind === "") return filterComparison(random, names);
  const first = filterCondition(random, names, depth - 1);
  if (kind === "not") return { predicate: first.predicate.not(), text: `NOT (${first.text})` };
  const second = filterCondition(random, names, depth - 1);
  return {
    predicate: first.predicate[kind](second.predicate),
    text: `(${first.text}) ${kind} (${second.text})`,
  };
}
