// The model test of the commit protocol. Writers, tidiers and readers run the real storage code at once, a step at a
// time, among failures, deaths and pauses. After every step a reader must see what a list of whole writes would give,
// and at the end TileDB-Py must agree, and be able to tidy the array in every mode.
import { mkdirSync, readdirSync, rmSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";

import { beforeAll, expect, test } from "vitest";

import { consolidate, vacuum } from "../../src/tiledb/management.js";
import { effort, rounds } from "../support/effort.js";
import {
  type Contents,
  contentsAfter,
  firstLength,
  type Kind,
  read,
  readPlainly,
  sortedRows,
  type Write,
  write,
} from "../support/model/arrays.js";
import { bucket, enter, simulateSystem } from "../support/model/system.js";
import { type Fault, minute, type Random, seededRandom, World } from "../support/model/world.js";
import { python } from "../support/python.js";
import { freshFolder } from "../support/scripts.js";

const firstSeed = Number(process.env.TEST_SEED ?? 1);
const historiesEach = rounds(3);
const tidyModes = ["fragments", "commits", "fragment_meta", "array_meta"] as const;

beforeAll(simulateSystem);

/** The writes that have landed, oldest first. With none, there is no array. */
type State = Write[];

class History {
  readonly world: World;
  readonly kind: Kind;
  readonly path: string;
  readonly uri: string;
  /** Every state that readers have been shown. */
  readonly states: State[] = [[]];
  /** The writes that have not landed and still may: running, dead, or failed with an error that says so. */
  readonly pending = new Set<Write>();
  /** Each call that has begun. One that a fault has cut short never counts as over. */
  readonly calls: { what: string; isOver: boolean }[] = [];
  readonly problems: string[] = [];
  readonly #random: Random;
  /** Where the timestamps that writes are given start. From 0 they have fewer digits than the clock's. */
  readonly #epoch: number;
  /** Whether every replacement is one exchange. One that began in an empty folder goes file by file. */
  readonly #exchangesFolders: boolean;
  #writes = 0;
  #fragmentsOnDisk: number | undefined;

  constructor(semantics: World["semantics"], seed: number) {
    this.#random = seededRandom(seed);
    this.world = enter(new World(semantics, freshFolder(), this.#random));
    this.kind = this.#pick(["dense", "sparse"]);
    this.#epoch = this.#pick([0, 1e12, 1e12]);
    this.path = `${this.world.root}/array`;
    this.uri = semantics === "store" ? `${bucket}/array` : this.path;
    const startsAsFolder = semantics !== "store" && this.#random(3) === 0;
    if (startsAsFolder) mkdirSync(this.path);
    this.#exchangesFolders = semantics === "disk" && !startsAsFolder;
  }

  get state() {
    return this.states.at(-1);
  }

  async play() {
    const random = this.#random;
    if (random(6) > 0) {
      for (const time of [1000, 3000]) {
        this.#startWrite(time === 1000 ? "create" : "update", { timestamp: this.#epoch + time });
        await this.#run();
      }
    }
    for (let round = 0; round < 3; round++) {
      for (let count = 2 + random(2); count > 0; count--) this.#startAny();
      await this.#run();
    }
    // What the dead have left must do no harm even if TileDB's own tools get there first.
    if (random(2) === 0 && this.#epoch > 0 && !this.#isRunning(/replace|create|consolidate/))
      await this.#tidyInPython();
    this.world.now += 40 * minute;
    void this.#start("vacuum", undefined, () => vacuum(this.uri), /NOT_FOUND/);
    await this.#run();
    this.pending.clear();
    this.calls.length = 0;
    await this.#observe();
    this.#checkNothingIsLeft();
    await this.#tidyInPython();
  }

  #pick<T>(choices: readonly T[]): T {
    return choices[this.#random(choices.length)];
  }

  #isRunning(pattern: RegExp) {
    return this.calls.some(({ what, isOver }) => !isOver && pattern.test(what));
  }

  #startAny() {
    const kinds = ["refuse", "lostReply", "outage", "die", "die", "pause"] as const;
    const fault = this.#random(2) === 0 ? { kind: this.#pick(kinds), after: this.#random(40) } : undefined;
    const mode = this.#pick([...tidyModes, "fragments", "fragments"] as const);
    const tidy = (call) => () => this.#start(`${call.name} ${mode}`, fault, () => call(this.uri, { mode }));
    const update = () => this.#startWrite("update", {}, fault);
    const starters = [
      () => this.#startWrite("create", {}, fault),
      () => this.#startWrite("replace", {}, fault),
      update,
      update,
      update,
      () => this.#startWrite("update", { positions: [], metadataKey: "x" }, fault),
      () =>
        this.#startWrite(
          "update",
          { timestamp: this.#epoch + 1001 + 100 * this.#random(30) + this.#writes },
          fault,
        ),
      tidy(consolidate),
      tidy(consolidate),
      tidy(consolidate),
      tidy(vacuum),
      tidy(vacuum),
      () => this.#startRead(),
      () => this.#startRead(),
    ];
    this.#pick(this.state.length === 0 ? starters.slice(0, 3) : starters)();
  }

  /** Starts a call, which may fail only through its own fault, or for a reason that its neighbours give it. */
  #start(what: string, fault: Fault | undefined, call: () => Promise<void>, allowed = /$^/) {
    const record = { what, isOver: false };
    const neighbours = () => earlier.concat(this.calls.slice(first)).map((other) => other.what);
    const earlier = this.calls.filter(({ isOver }) => !isOver);
    const first = this.calls.push(record);
    const hadArray = this.state.length > 0;
    const machine = this.world.semantics === "disk" ? 0 : this.#random(2);
    const [actor, ended] = this.world.start({ name: `${what} #${first}`, machine, fault }, call);
    const metFault = () => fault !== undefined && actor.fault === undefined;
    const isExplained = ({ code, message }) => {
      const beside = neighbours().join();
      if (code === "INTERNAL") return false;
      if (metFault() || allowed.test(`${code} ${message}`)) return true;
      if (code === "NOT_FOUND") return !hadArray || /replace/.test(beside);
      if (/has been committing/.test(message)) return /faulty/.test(beside);
      if (/is unfinished/.test(message)) return /faulty/.test(beside) || what === "read";
      if (what.includes("update") && /replace/.test(beside)) return true;
      return code === "VERSION_CHANGED" && what === "read" && /replace|vacuum|backdated/.test(beside);
    };
    if (fault) record.what += " (faulty)";
    return ended
      .catch((error) => {
        if (!isExplained(error)) this.problems.push(`${actor.name} failed: ${error.code} ${error.message}`);
        return error;
      })
      .finally(() => (record.isOver = !metFault()));
  }

  #startWrite(intent: Write["intent"], given: Partial<Write>, fault?: Fault) {
    const room = intent === "update" ? firstLength + 2 : firstLength;
    const count = 1 + this.#random(3);
    const start = this.#random(room - count + 1);
    const planned: Write = {
      id: ++this.#writes,
      intent,
      positions: Array.from({ length: count }, (_, place) => start + place),
      metadataKey: this.#pick(["x", "y", undefined, undefined]),
      ...given,
    };
    const isBackdated = intent === "update" && planned.timestamp !== undefined;
    const allowed = { create: /ALREADY_EXISTS/, replace: /$^/, update: /been consolidated/ }[intent];
    const firstState = this.states.length - 1;
    this.pending.add(planned);
    const what = `${isBackdated ? "backdated " : ""}${intent}`;
    void this.#start(what, fault, () => write(this.kind, this.uri, planned), allowed).then((error) =>
      this.#ended.push({ planned, firstState, error }),
    );
  }

  readonly #ended: { planned: Write; firstState: number; error?: Error }[] = [];

  /** A write that has returned has landed. One that has failed never does, unless its error says that it may. */
  #judgeEnded() {
    for (const { planned, firstState, error } of this.#ended.splice(0)) {
      if (error && /may still/.test(error.message)) continue;
      const hasLanded = !this.pending.delete(planned);
      if (error && hasLanded) this.problems.push(`write ${planned.id} failed, yet landed: ${error.message}`);
      if (error || hasLanded) continue;
      // Later cells can hide all of a backdated write, and a replacement can come before the write returns.
      const isHiddenIn = (state: State) =>
        planned.intent === "update" &&
        isDeepStrictEqual(this.#contents([...state, planned]), this.#contents(state));
      if (isHiddenIn(this.state)) this.states.push([...this.state, planned]);
      else if (!this.states.slice(firstState).some(isHiddenIn))
        this.problems.push(`write ${planned.id} returned, and cannot be seen`);
    }
  }

  #startRead() {
    const first = this.states.length - 1;
    let last;
    void this.#start("read", undefined, async () => {
      const found = await read(this.kind, this.uri, () => (last = this.states.length));
      if (!this.states.slice(first, last).some((state) => isDeepStrictEqual(this.#contents(state), found)))
        this.problems.push(`a reader saw ${JSON.stringify(found)}, which the array did not hold meanwhile`);
    });
  }

  #contents(state: State | undefined): Contents | undefined {
    return state?.length > 0 ? contentsAfter(this.kind, state) : undefined;
  }

  #after(next: Write): State | undefined {
    if (next.intent === "update") return this.state.length > 0 ? [...this.state, next] : undefined;
    return next.intent === "replace" || this.state.length === 0 ? [next] : undefined;
  }

  async #run() {
    await this.world.run(async ({ actor, label, changes }) => {
      // Other readers list the array and then read its files, with no second try.
      const isRemoval =
        /^(remove|delete)/.test(label) && /^[^.]*\/__(commits|meta|schema)\//.test(changes[0]);
      if (isRemoval && !/vacuum/.test(actor.name) && !this.#isRunning(/replace|faulty/))
        this.problems.push(`${actor.name} removed a file that readers need: ${label}`);
      if (changes.some((path) => !path.includes(".tilewise") || /journal|committed/.test(path)))
        await this.#observe();
      this.#throwProblems();
    });
    await this.#observe();
    this.#throwProblems();
  }

  #throwProblems() {
    if (this.problems.length > 0) throw new Error(this.problems.join("\n"));
  }

  #look<T>(call: () => Promise<T>): Promise<{ found?: T; error?: any }> {
    const [, ended] = this.world.start({ name: "observer", machine: 2, isObserver: true }, call);
    return ended.then(
      (found) => ({ found }),
      (error) => (error.code === "NOT_FOUND" ? {} : { error }),
    );
  }

  async #observe() {
    const { found, error } = await this.#look(() => read(this.kind, this.uri));
    const candidates = [...this.pending].map((next) => ({ next, state: this.#after(next) }));
    const mayBeAbsent = !this.#exchangesFolders && this.#isRunning(/replace/);
    // The observer cannot wait for the commit that it has caught halfway, or finish it.
    const mayBeUnfinished = this.#isRunning(
      this.kind === "sparse" ? /consolidate fragments|backdated/ : /backdated/,
    );
    if (error) {
      if (mayBeUnfinished && /is unfinished/.test(error.message)) return;
      this.problems.push(`the array cannot be read: ${error.message}`);
    } else if (!isDeepStrictEqual(found, this.#contents(this.state)) && (found || !mayBeAbsent)) {
      const landed = found && candidates.find(({ state }) => isDeepStrictEqual(found, this.#contents(state)));
      if (landed) {
        this.pending.delete(landed.next);
        this.states.push(landed.state);
      } else {
        const [was, is] = [this.#contents(this.state), found].map((item) => JSON.stringify(item));
        this.problems.push(`the array held ${was} and now ${is}, which no whole write explains`);
      }
    }
    if (found) this.#judgeEnded();

    const plain = await this.#look(() => readPlainly(this.kind, this.uri));
    if (!found || isDeepStrictEqual(plain.found, found.cells)) return;
    // The cells of a growing update come before its domain.
    const isGrowing = ({ state }) =>
      this.kind === "dense" &&
      isDeepStrictEqual(plain.found, this.#contents(state)?.cells.slice(0, found.cells.length));
    if (!candidates.some(isGrowing))
      this.problems.push(`libtiledb reads ${plain.error?.message ?? plain.found}, not ${found.cells}`);
  }

  #checkNothingIsLeft() {
    const paths = readdirSync(this.world.root, { recursive: true, withFileTypes: true, encoding: "utf8" })
      .filter((entry) => entry.isFile() || this.world.semantics !== "store")
      .map((entry) => `${entry.parentPath}/${entry.name}`);
    const left = paths.filter((path) => path.includes(".tilewise"));
    if (left.length > 0) this.problems.push(`vacuum left ${left.join(" ")}`);
    this.#fragmentsOnDisk = paths.filter((path) => path.endsWith("__fragment_metadata.tdb")).length;
    this.#throwProblems();
  }

  async #tidyInPython() {
    const { found } = await this.#look(() => read(this.kind, this.uri));
    if (!found) return;
    // Where timestamps differ in their digits, libtiledb cannot vacuum once it has consolidated the commits itself.
    const modes = tidyModes.toSorted(() => this.#random(3) - 1);
    if (this.#epoch === 0) modes.push(...modes.splice(modes.indexOf("commits"), 1));
    const isSettled = this.#fragmentsOnDisk !== undefined;
    if (!isSettled) {
      // Before our vacuum, its own may take the oldest fragment out of a list, after which it cannot consolidate commits.
      modes.unshift(...modes.splice(modes.indexOf("commits"), 1));
      // It would merge the metadata of half a write with the rest, and leave the folders of half a vacuum behind.
      if ([...this.pending].some(({ metadataKey }) => metadataKey))
        modes.splice(modes.indexOf("array_meta"), 1);
      if (this.#isRunning(/vacuum fragments/)) modes.splice(modes.indexOf("fragments"), 1);
    }
    const { views, fragments } = await python(
      `
      import os
      for folder in ["__commits", "__fragments", "__meta", "__fragment_meta"]:
          os.makedirs(f"{path}/{folder}", exist_ok=True)
      context = tiledb.Ctx({"sm.mem.total_budget": 20_000_000})
      def view():
          with tiledb.open(path, ctx=context) as array:
              if array.schema.sparse:
                  rows = array[:]
                  cells = np.stack([rows["d"], rows["a"]], axis=1)
              else:
                  cells = array[: int(array.schema.current_domain.ndrectangle.range(0)[1]) + 1]["a"]
              return {"cells": cells.tolist(), "metadata": {key: float(value) for key, value in array.meta.items()}}
      result = {"fragments": len(tiledb.array_fragments(path)), "views": [view()]}
      for mode in modes:
          config = tiledb.Config({"sm.consolidation.mode": mode, "sm.vacuum.mode": mode})
          for tidy in [tiledb.consolidate, tiledb.vacuum]:
              tidy(path, config=config, ctx=context)
              result["views"].append(view())
      `,
      { path: this.path, modes },
    );
    for (const view of views) if (this.kind === "sparse") view.cells = sortedRows(view.cells);
    expect(views).toEqual(views.map(() => (isSettled ? found : views[0])));
    if (isSettled) expect(this.#fragmentsOnDisk, "fragments on disk").toBe(fragments);
    await this.#observe();
    this.#throwProblems();
  }
}

/** Seeds of longer runs that found a fault: a writer that was taken for dead in its commit reported success. */
const pastFaults = { disk: [], shared: [], store: [34, 5046] };

test.each(["disk", "shared", "store"] as const)(
  "every history is one of whole writes, with the semantics of: %s",
  async (semantics) => {
    const failures = [];
    let landed = 0;
    const seeds = Array.from({ length: historiesEach }, (_, index) => firstSeed + index);
    for (const seed of [...seeds, ...pastFaults[semantics]]) {
      const history = new History(semantics, seed);
      await history.play().catch((error) => {
        const trace =
          failures.length === 0 ? history.world.trace.slice(-Number(process.env.TRACE ?? 40)) : [];
        failures.push([`TEST_SEED=${seed}: ${error.message}`, ...trace].join("\n  "));
      });
      landed += history.states.length - 1;
      rmSync(history.world.root, { recursive: true });
    }
    if (failures.length > 0) throw new Error(`${failures.length} failed\n${failures.join("\n")}`);
    expect(landed).toBeGreaterThan(2 * historiesEach);
  },
  120_000 * Math.max(effort, 1),
);
