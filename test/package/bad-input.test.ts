// Whatever it is given, every export and method gives a result or one of our errors, and no error holds a secret.
import { inspect } from "node:util";

import fc from "fast-check";
import * as tw from "tilewise";
import * as dask from "tilewise/dask";
import { afterAll, beforeAll, expect, test, vi } from "vitest";

import { detached, failure, functionsOf, methodsOf } from "../support/cells.js";
import { cluster } from "../support/cluster.js";
import { runs } from "../support/effort.js";
import { Dice } from "../support/expressions.js";
import {
  argumentsFor,
  arrays,
  grid,
  holdsSecret,
  huge,
  key,
  masked,
  password,
  signaturesOf,
  stored,
} from "../support/misuse.js";
import { checkout, freshFolder } from "../support/scripts.js";

const any: any = tw;

beforeAll(() => {
  // Any text may be taken for a path or a command. With no Python to be found, connectDask connects to nothing.
  process.chdir(freshFolder());
  vi.stubEnv("PATH", freshFolder());
});
afterAll(() => {
  process.chdir(checkout);
  vi.unstubAllEnvs();
});

/** For each class, what makes an object of it for one call. */
const makers: Record<string, (dice: Dice) => any> = {
  LazyArray: (dice) => dice.pick(arrays),
  PersistedArray: () => grid.persist({ scheduler: "sync" }),
  Delayed: (dice) => dice.pick<unknown>([tw.delayed([1, 2]), tw.delayed(grid), tw.delayed(() => 1)()]),
  GroupBy: (dice) =>
    tw.groupBy(
      dice.pick([grid, grid.astype("timedelta64[s]")]),
      dice.pick([
        [0, 1],
        [-1, 2],
      ]),
    ),
  OpenArray: (dice) => tw.openArray(stored, { mode: dice.pick(["r", "w"]) }),
  Picture: () => grid.preview({ scheduler: "sync" }),
  Cluster: () => cluster,
};

interface Target {
  label: string;
  name: string;
  /** Gives the function, and the object that it is a method of. */
  bind: (dice: Dice) => Promise<[call: any, owner?: any]>;
}

const targets: Target[] = [...functionsOf(tw), ...functionsOf(dask)].map(([name, call]) => ({
  label: name,
  name,
  bind: async () => [call],
}));
for (const [kind, make] of Object.entries(makers)) {
  // A persisted array's inherited methods are tried already, and a cluster's two others are internal.
  const skipped = { PersistedArray: methodsOf(grid), Cluster: ["capacity", "open"] }[kind] ?? [];
  for (const name of methodsOf(await make(new Dice([]))).filter((own) => !skipped.includes(own))) {
    const bind: Target["bind"] = async (dice) => {
      const owner = await make(dice);
      return [owner[name].bind(owner), owner];
    };
    targets.push({ label: `${kind}.${name}`, name, bind });
  }
}
for (const [name, Class] of Object.entries<any>(tw).filter(
  ([own]) => own === "LazyArray" || own === "Delayed",
))
  targets.push({ label: `new ${name}`, name: "add", bind: async () => [(...given) => new Class(...given)] });

/** Whether the huge array is among some arguments, at the depths where it can be. */
const holdsHuge = (value, depth = 4) =>
  value === huge ||
  (depth > 0 &&
    typeof value === "object" &&
    value !== null &&
    !ArrayBuffer.isView(value) &&
    Object.values(value).some((inner) => holdsHuge(inner, depth - 1)));

/** Whether options tell a task that fails to try again more often than a test can wait for. */
const retriesForEver = (options) =>
  ["number", "bigint"].includes(typeof options?.retries) && options.retries > 100;

/** Shows what a call gave, and computes what is small. */
async function use(result) {
  const parts = result?.constructor === Object ? Object.values(result) : [result].flat().slice(0, 3);
  for (const part of parts) {
    if (part instanceof tw.LazyArray || part instanceof tw.Delayed)
      expect(inspect(part)).not.toSatisfy(holdsSecret);
    const isSmall =
      part instanceof tw.LazyArray && part.shape.every((length) => length < 100) && part.size < 1000;
    if (isSmall || part instanceof tw.Delayed) await part.compute({ retries: 0 });
  }
}

const dice = fc.array(fc.noBias(fc.nat(10 ** 6)), { minLength: 48, maxLength: 48 });

const accepting = new Set<string>();

test.each(targets)(
  "$label",
  async ({ label, name, bind }) => {
    const signatures = signaturesOf(name);
    const property = fc.asyncProperty(dice, async (rolls) => {
      const own = new Dice(rolls);
      const [call, owner] = await bind(own);
      // Planning the huge array is valid too, and takes a second.
      fc.pre(owner !== huge || !["explain", "visualize"].includes(name));
      const given = argumentsFor(own, signatures);
      // A computation of the huge array would be valid, and would never end.
      tw.configure({
        scheduler: "sync",
        signal: holdsHuge([owner, ...given]) ? AbortSignal.abort() : undefined,
      });
      try {
        const result = await call(...given);
        accepting.add(label);
        if (!given.some(retriesForEver)) await use(result);
      } catch (error) {
        // The stack repeats the message, and is slow to format.
        const shown = inspect(
          { ...error, message: error.message, cause: error.cause },
          { depth: 10, showHidden: true },
        );
        const isOurs = error instanceof tw.TilewiseError && error.code !== "INTERNAL";
        if (!isOurs || holdsSecret(shown))
          throw new Error(`${inspect([owner, ...given], { depth: 4, maxStringLength: 80 })} gave ${shown}`, {
            cause: error,
          });
      } finally {
        if (name === "configure")
          tw.configure(Object.fromEntries(signatures[0].options.map((option) => [option, undefined])));
        tw.configure({ signal: undefined });
        if (owner !== cluster) await owner?.[Symbol.asyncDispose]?.();
      }
    });
    // With one seed for all, every function would meet the same few wrong values.
    const seed = fc.readConfigureGlobal().seed + targets.findIndex((target) => target.label === label);
    await fc.assert(property, { ...runs(20), seed });
  },
  0,
);

test("those calls are near enough to right that nearly every function accepts some", () => {
  expect(accepting.size).toBeGreaterThan(0.9 * targets.length);
});

test.each<[string, () => unknown]>([
  ["options in a list", () => any.fromTileDB(stored, [{ key }])],
  ["a key in a list", () => any.fromTileDB(stored, [key])],
  ["entries for options", () => any.openArray(stored, [["vfs.s3.aws_secret_access_key", password]])],
  ["arguments in a list", () => any.fromTileDB([stored, key])],
  ["a key by position", () => any.openArray(stored, {}, key)],
  ["a key for a choice", () => any.openArray(stored, { mode: key })],
  ["a key for a flag", () => any.toTileDB(grid, stored, { compute: key })],
  ["options for axes", () => any.sum(grid, { axis: [0, 0, { key }] })],
  ["options for chunks", () => any.fromTileDB(stored, { chunks: [{ key }] })],
  ["a URI for a number", () => any.zeros(`s3://user:${password}@127.0.0.1/a`)],
  ["a signed URI for a number", () => any.zeros(`azure://127.0.0.1/a?sv=1&sig=${password}`)],
  ["a URI for a file", () => grid.visualize(`s3://user:${password}@127.0.0.1/a.svg`)],
  ["a file URI with a password", () => any.fromTileDB(`file://user:${password}@localhost/a`)],
])("no secret shows in the error for %s", async (_, call) => {
  const shown = inspect(await failure(call), { depth: 10, showHidden: true });
  expect(shown).not.toSatisfy(holdsSecret);
});

test.each<[string, (data: Uint8Array) => unknown]>([
  ["asarray: the buffer of the typed array", (data) => tw.asarray(data)],
  ["asarray: the buffer of a row", (data) => tw.asarray([data])],
  ["add: the buffer of an argument", (data) => masked.add(data)],
  ["ndarray: the buffer of the data", (data) => tw.ndarray(data)],
  ["openArray: the buffer of the key", (data) => tw.openArray(stored, { key: data })],
  [
    "the buffer of the Uint8Array",
    (data) =>
      tw
        .delayed((given) => given)(data)
        .compute(),
  ],
  [
    "the buffer of the typed array",
    (data) =>
      tw
        .ones(6, { dtype: "uint8" })
        .mapBlocks(() => data as any)
        .compute({ scheduler: "sync" }),
  ],
  [
    'the buffer of the value of "k"',
    async (data) => (await tw.openArray(stored, { mode: "w" })).setMetadata({ k: data }),
  ],
])("%s is detached", async (start, call) => {
  expect((await failure(() => call(detached()))).message).toContain(`${start} is detached`);
});

test("a command that the system cannot even look for is an error of set-up", async () => {
  expect((await failure(() => dask.connectDask({ python: "x".repeat(100_000) }))).code).toBe("SETUP");
});

test("a buffer that an array borrowed, and that was transferred later, is named too", async () => {
  const data = new Float64Array(100_000);
  const x = tw.asarray(data, { copy: false });
  structuredClone(data.buffer, { transfer: [data.buffer] });
  for (const scheduler of ["sync", "threads"] as const)
    expect((await failure(() => x.sum().item({ scheduler }))).message).toContain("is detached");
});
