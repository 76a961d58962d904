// Arrays with random histories, and the rows that each history should leave. tilewise writes the rows; TileDB-Py creates
// the array, evolves its schema, deletes, consolidates and vacuums. The expected rows come from a model, not from a read.
import { setTimeout as sleep } from "node:timers/promises";

import * as Arrow from "apache-arrow";
import { writeTable } from "tilewise/table";

import { python } from "../support/python.js";
import { freshPath } from "../support/scripts.js";

/** Seeded choices, from a linear congruential generator. */
export class Random {
  #state: bigint;

  constructor(seed: number) {
    this.#state = BigInt(seed);
  }

  below(count: number): number {
    this.#state = BigInt.asUintN(64, this.#state * 6364136223846793005n + 1442695040888963407n);
    return Number(this.#state >> 33n) % count;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)];
  }

  list<T>(least: number, most: number, make: () => T): T[] {
    return Array.from({ length: least + this.below(most - least + 1) }, make);
  }
}

export interface ColumnSpec {
  readonly family: "integer" | "float" | "text" | "time" | "bool";
  readonly sqlType: string;
  /** NumPy's name. */
  readonly dtype: string;
  readonly arrow: Arrow.DataType;
  /** A time is a count of its unit. */
  readonly values: readonly any[];
  /** What a cell holds that was never written. Null for a nullable attribute. */
  readonly fill?: any;
  /** For a time, the nanoseconds in its unit. */
  readonly unit?: bigint;
}

export const words = ["", "a", "A", "ab", "b", "é", "10", "2024-01-02", "a rather long word"];
export const floats = [NaN, -Infinity, Infinity, -0, 0, 0.1, 1.5, 2.5, -2, 3, 2 ** 24 + 1, 2 ** 53, 1e-320];
export const signed = [-(2n ** 63n), -1n, 0n, 2n, 2n ** 53n, 2n ** 53n + 1n, 2n ** 63n - 2n, 2n ** 63n - 1n];
export const unsigned = [0n, 2n, 2n ** 53n + 1n, 2n ** 63n - 1n, 2n ** 63n, 2n ** 64n - 2n, 2n ** 64n - 1n];
export const instants = [
  "1969-12-31T23:59:59.999Z",
  "1970-01-01T00:00Z",
  "2024-01-01T00:00Z",
  "2024-01-01T23:00Z",
  "2024-01-02T00:00Z",
  "2024-01-02T12:00Z",
  "2024-01-02T12:00:00.500Z",
  "2024-01-03T00:00Z",
].map((text) => new Date(text));

const column = (family, sqlType, dtype, arrow, values, fill?): ColumnSpec => ({
  family,
  sqlType,
  dtype,
  arrow,
  values,
  fill,
});

function timeColumn(sqlType: string, unitName: string, unit: bigint, fill: bigint | null): ColumnSpec {
  const counts = instants.map((date) => (BigInt(date.getTime()) * 1_000_000n) / unit);
  const values = [...counts, counts[5] + 1n, counts[4] - 1n];
  return { ...column("time", sqlType, `datetime64[${unitName}]`, new Arrow.Int64(), values, fill), unit };
}

const steps = (first: number, count: number) => Array.from({ length: count }, (_, place) => first + place);
const firstLabels = ["b", "a", "A"];
const laterLabels = ["é", "ab"];

export const columns: Record<string, ColumnSpec> = {
  // Dimensions.
  i: column("integer", "INTEGER", "int32", new Arrow.Int32(), steps(-2, 7)),
  j: column("integer", "INTEGER", "int32", new Arrow.Int32(), steps(0, 6)),
  // libtiledb sorts 0 and -0 as equal but overwrites by bytes, so only one of them can be a coordinate here.
  x: column("float", "FLOAT", "float32", new Arrow.Float32(), [-2, -0, 0.1, 1.5, 2.5].map(Math.fround)),
  name: column("text", "VARCHAR", "ascii", new Arrow.Utf8(), words),
  code: column(
    "text",
    "VARCHAR",
    "ascii",
    new Arrow.Utf8(),
    words.filter((word) => word !== "é"),
  ),
  key: column("integer", "UBIGINT", "uint64", new Arrow.Uint64(), unsigned.slice(0, -2)),
  at_ms: timeColumn("TIMESTAMP_MS", "ms", 1_000_000n, null),
  // Attributes.
  id: column("integer", "INTEGER", "int32", new Arrow.Int32(), steps(0, 99), -1),
  tag: column("text", "VARCHAR", "int8", new Arrow.Utf8(), [...firstLabels, ...laterLabels], null),
  small: column("integer", "UTINYINT", "uint8", new Arrow.Uint8(), [0, 1, 2, 3, 255], null),
  big: column("integer", "BIGINT", "int64", new Arrow.Int64(), signed, 0n),
  huge: column("integer", "UBIGINT", "uint64", new Arrow.Uint64(), unsigned, 2n ** 64n - 1n),
  single: column("float", "FLOAT", "float32", new Arrow.Float32(), floats.map(Math.fround), null),
  wide: column("float", "DOUBLE", "float64", new Arrow.Float64(), floats, NaN),
  flag: column("bool", "BOOLEAN", "bool", new Arrow.Bool(), [true, false], null),
  note: column("text", "VARCHAR", "str", new Arrow.Utf8(), words, null),
  word: column("text", "VARCHAR", "str", new Arrow.Utf8(), words, ""),
  on_day: timeColumn("DATE", "D", 86_400_000_000_000n, null),
  at_s: timeColumn("TIMESTAMP_S", "s", 1_000_000_000n, null),
  at_ns: timeColumn("TIMESTAMP_NS", "ns", 1n, null),
};
/** The attributes that come and go. TileDB-Py cannot add one whose enumeration the array has already. */
const attributeNames = Object.keys(columns).slice(Object.keys(columns).indexOf("tag") + 1);

export interface Layout {
  readonly dimensions: readonly string[];
  readonly sparse: boolean;
  readonly allowsDuplicates?: boolean;
  readonly deletes?: boolean;
}

export type Row = Record<string, any>;

/** What a reader should see at a time. */
export interface State {
  readonly timestamp: number;
  readonly names: readonly string[];
  readonly rows: readonly Row[];
}

const prelude = `
def attribute_of(name, spec):
    fill = {} if spec["fill"] is None or spec["dtype"] == "str" else {"fill": np.array(spec["fill"], spec["dtype"])}
    labels = "labels" if name == "tag" else None
    dtype = str if spec["dtype"] == "str" else spec["dtype"]
    return tiledb.Attr(name, dtype=dtype, nullable=spec["fill"] is None, enum_label=labels, **fill)
def dimension_of(name):
    if name in ("name", "code"):
        return tiledb.Dim(name, dtype="ascii")
    if name == "at_ms":
        domain = (np.datetime64("1960", "ms"), np.datetime64("2030", "ms"))
        return tiledb.Dim(name, domain, np.timedelta64(10**8, "ms"), dtype="datetime64[ms]")
    domain, tile, dtype = {"x": ((-9, 9), 2, "float32"), "key": ((0, 2**63 + 9), 2**40, "uint64")}.get(name, ((-4, 7), 3, "int32"))
    return tiledb.Dim(name, domain, tile, dtype=dtype)
def evolve(uri, change, argument):
    evolution = tiledb.ArraySchemaEvolution()
    getattr(evolution, change)(argument)
    evolution.array_evolve(uri)
`;

const specOf = (name: string) => ({ dtype: columns[name].dtype, fill: columns[name].fill });

export class History {
  readonly uri = freshPath();
  /** What has been done, for the message of a failure. */
  readonly log: string[] = [];
  /** The states that can still be read, the present one last. */
  states: State[] = [];
  readonly #layout: Layout;
  readonly #random: Random;
  #attributes: string[];
  #labels = firstLabels;
  #rows: Row[] = [];
  #nextId = 0;
  #written = new Set<string>();

  static async make(layout: Layout, random: Random): Promise<History> {
    const history = new History(layout, random);
    await history.#create();
    await history.#write();
    const changes = [
      ...random.list(2, 4, () => () => history.#write()),
      ...random.list(0, 3, () => () => history.#addAttribute()),
      ...random.list(0, 1, () => () => history.#dropAndAddAgain()),
      ...random.list(0, 1, () => () => history.#extendLabels()),
      ...random.list(0, layout.deletes ? 2 : 0, () => () => history.#deleteRows()),
      ...random.list(0, 2, () => () => history.#consolidate()),
    ];
    while (changes.length > 0) await changes.splice(random.below(changes.length), 1)[0]();
    return history;
  }

  private constructor(layout: Layout, random: Random) {
    this.#layout = layout;
    this.#random = random;
    this.#attributes = ["id", "tag", ...attributeNames.filter(() => random.below(3) > 0)];
  }

  /** Notes the state after a step, at a time that no other step shares. */
  async #finish(step: string) {
    this.log.push(step);
    await sleep(3);
    const { dimensions, sparse } = this.#layout;
    const span = (name: string) => {
      const written = this.#rows.map((row) => row[name]);
      return steps(Math.min(...written), Math.max(...written) - Math.min(...written) + 1);
    };
    const stored = sparse
      ? this.#rows
      : span("i").flatMap((i) =>
          span("j").map((j) => this.#rows.find((row) => row.i === i && row.j === j) ?? { i, j }),
        );
    const fills = Object.fromEntries(this.#attributes.map((name) => [name, columns[name].fill]));
    const rows = stored.map((row) => ({ ...fills, ...row }));
    this.states.push({ timestamp: Date.now(), names: [...dimensions, ...this.#attributes], rows });
    await sleep(3);
  }

  async #create() {
    const order = this.#random.pick(["row-major", "col-major", ...(this.#layout.sparse ? ["hilbert"] : [])]);
    this.log.push(`create in ${order} order with ${this.#attributes.join()}`);
    await python(prelude);
    await python(
      `
      tiledb.Array.create(uri, tiledb.ArraySchema(
          tiledb.Domain([dimension_of(name) for name in layout["dimensions"]]),
          [attribute_of(name, spec) for name, spec in specs.items()],
          enums=[tiledb.Enumeration("labels", False, np.array(labels))],
          sparse=layout["sparse"],
          allows_duplicates=layout.get("allowsDuplicates", False),
          cell_order=order,
          capacity=5,
      ))`,
      {
        uri: this.uri,
        layout: this.#layout,
        order,
        labels: this.#labels,
        specs: Object.fromEntries(this.#attributes.map((name) => [name, specOf(name)])),
      },
    );
    await sleep(3);
  }

  #chooseCoordinates(): Row[] {
    const random = this.#random;
    const { dimensions, sparse } = this.#layout;
    if (sparse)
      return random.list(3, 30, () =>
        Object.fromEntries(dimensions.map((name) => [name, random.pick(columns[name].values)])),
      );
    const [rows, across] = dimensions.map((name) =>
      steps(random.pick(columns[name].values), 1 + random.below(3)),
    );
    return rows.flatMap((i) => across.map((j) => ({ i, j })));
  }

  async #write() {
    const random = this.#random;
    const { dimensions, allowsDuplicates } = this.#layout;
    const written = this.#chooseCoordinates().map((coordinates) => {
      const cells = this.#attributes.map((name) => {
        const { values, fill } = columns[name];
        const isNull = fill === null && random.below(5) === 0;
        return [name, isNull ? null : random.pick(name === "tag" ? this.#labels : values)];
      });
      return { ...coordinates, ...Object.fromEntries(cells), id: this.#nextId++ };
    });
    const lastOfEach = (rows: Row[]) =>
      allowsDuplicates
        ? rows
        : [...new Map(rows.map((row) => [dimensions.map((name) => row[name]).join(), row])).values()];
    const rows = lastOfEach(written);
    const vectors = [...dimensions, ...this.#attributes].map((name) => [
      name,
      Arrow.vectorFromArray(
        rows.map((row) => row[name]),
        columns[name].arrow,
      ),
    ]);
    await writeTable(new Arrow.Table(Object.fromEntries(vectors)), this.uri, {
      ifExists: "update",
      scheduler: "sync",
    });
    for (const name of this.#attributes) this.#written.add(name);
    this.#rows = lastOfEach([...this.#rows, ...rows]);
    await this.#finish(`write ${rows.length} rows`);
  }

  async #addAttribute(
    name = this.#random.pick(attributeNames.filter((other) => !this.#attributes.includes(other))),
  ) {
    if (name === undefined) return;
    await python(`evolve(uri, "add_attribute", attribute_of(name, spec))`, {
      uri: this.uri,
      name,
      spec: specOf(name),
    });
    this.#attributes = [...this.#attributes, name];
    await this.#finish(`add ${name}`);
  }

  /** The attribute gets its old cells back. A sparse array may be written to while it is away. */
  async #dropAndAddAgain() {
    const name = this.#random.pick(this.#attributes.slice(2));
    if (name === undefined) return;
    await python(`evolve(uri, "drop_attribute", name)`, { uri: this.uri, name });
    this.#attributes = this.#attributes.filter((other) => other !== name);
    await this.#finish(`drop ${name}`);
    if (this.#layout.sparse && this.#random.below(2) === 0) await this.#write();
    await this.#addAttribute(name);
  }

  async #extendLabels() {
    await python(
      `
      with tiledb.open(uri) as array:
          extended = array.enum("labels").extend(np.array(labels))
      evolve(uri, "extend_enumeration", extended)`,
      { uri: this.uri, labels: laterLabels },
    );
    this.#labels = [...firstLabels, ...laterLabels];
    await this.#finish("extend the labels");
  }

  async #deleteRows() {
    const low = this.#random.below(this.#nextId);
    const stop = low + 1 + this.#random.below(8);
    const condition = `id >= ${low} and id < ${stop}`;
    await python(
      `
      with tiledb.open(uri, "d") as array:
          array.query(cond=condition).submit()`,
      { uri: this.uri, condition },
    );
    this.#rows = this.#rows.filter(({ id }) => id < low || id >= stop);
    await this.#finish(`delete where ${condition}`);
  }

  async #consolidate() {
    // libtiledb divides by zero if it merges fragments of which none has a text attribute.
    if (this.#attributes.some((name) => columns[name].dtype === "str" && !this.#written.has(name)))
      await this.#write();
    const vacuums = this.#random.below(2) === 0;
    await python(
      `
      # With its first step on, libtiledb's merge can corrupt the heap.
      config = tiledb.Config({
          "sm.consolidation.buffer_size": 100_000,
          "sm.consolidation.amplification": 99,
          "sm.query.sparse_global_order.preprocess_tile_merge": 0,
      })
      tiledb.consolidate(uri, config=config, ctx=tiledb.Ctx(config))
      if vacuums:
          tiledb.vacuum(uri)`,
      { uri: this.uri, vacuums },
    );
    // A dense array's past goes with its merged fragments.
    if (vacuums && !this.#layout.sparse) this.states = [];
    await this.#finish(vacuums ? "consolidate and vacuum" : "consolidate");
  }
}
