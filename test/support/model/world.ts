// A scheduler for simulated processes ("actors") that run the real storage code in this one process.
//
// Whatever an actor does to files is a step that waits here. A seeded choice says who takes the next step, and whether
// it fails, or its actor dies or pauses there. The clock is simulated too, so a lease runs out without any waiting.
import { AsyncLocalStorage } from "node:async_hooks";

export type Random = (below: number) => number;

export function seededRandom(seed: number): Random {
  let state = Math.imul(seed, 0x9e3779b1) | 1;
  return (below) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 4) % below;
  };
}

export const minute = 60_000;

/**
 * - refuse: one step fails, and has no effect.
 * - lostReply: one step has its effect, and fails all the same.
 * - outage: every step fails for a while.
 * - die: the process is killed before the step.
 * - pause: the process stands still for longer than a lease.
 */
export interface Fault {
  kind: "refuse" | "lostReply" | "outage" | "die" | "pause";
  /** How many of the actor's changes to files come first. */
  after: number;
}

export interface Actor {
  name: string;
  machine: number;
  id: number;
  fault?: Fault;
  /** An observer's steps are taken at once, and it may change nothing. */
  isObserver?: boolean;
  isDead?: boolean;
  pausedUntil?: number;
  offlineUntil?: number;
  /** The staging folders that it has made. */
  folders: string[];
}

interface Step {
  actor: Actor;
  label: string;
  /** The paths that it changes. */
  changes: string[];
  run(): void;
  fail(isRefusal: boolean): void;
  runUnheard(): void;
}

interface Timer {
  actor: Actor;
  time: number;
  fire(): void;
  period?: number;
  /** Whether it keeps its process running. */
  isAwaited: boolean;
}

const actors = new AsyncLocalStorage<Actor>();
export const currentActor = () => actors.getStore();

export class World {
  /** Well in the past, since libtiledb keeps the real time and ignores what is stamped in its future. */
  now = 1_700_000_000_000;
  readonly trace: string[] = [];
  readonly actors: Actor[] = [];
  /** Who holds each advisory lock, and through which descriptor. */
  readonly locks = new Map<string, { actor: Actor; descriptor: number }>();
  readonly timers = new Set<Timer>();
  #steps: Step[] = [];
  #last: Actor | undefined;

  constructor(
    readonly semantics: "disk" | "shared" | "store",
    readonly root: string,
    readonly random: Random,
  ) {}

  start<T>(details: Omit<Actor, "id" | "folders">, work: () => Promise<T>): [Actor, Promise<T>] {
    const actor = { ...details, id: 5_000_000 + this.actors.length, folders: [] };
    if (!actor.isObserver) this.actors.push(actor);
    return [actor, actors.run(actor, work)];
  }

  as<T>(actor: Actor, work: () => T): T {
    return actors.run(actor, work);
  }

  step<T>(label: string, changes: string[], effect: () => T): Promise<T> {
    const actor = currentActor();
    return new Promise((resolve, reject) => {
      const run = () => {
        try {
          resolve(effect());
        } catch (error) {
          reject(error);
        }
      };
      const fail = (isRefusal: boolean) => reject(this.#failure(label, isRefusal));
      const runUnheard = () => {
        fail(false);
        run();
      };
      if (!actor.isObserver) this.#steps.push({ actor, label, changes, run, fail, runUnheard });
      else if (changes.some((path) => path.startsWith(this.root))) fail(true);
      else run();
    });
  }

  addTimer(milliseconds: number, fire: () => void, more: Pick<Timer, "period" | "isAwaited">): Timer {
    const timer = { actor: currentActor(), time: this.now + milliseconds, fire, ...more };
    if (!timer.actor.isObserver) this.timers.add(timer);
    else if (timer.isAwaited) fire();
    return timer;
  }

  /** Runs until every actor has ended. `afterChange` hears of each step that changed files. */
  async run(afterChange: (step: Step) => unknown = () => undefined): Promise<void> {
    let idleRounds = 0;
    for (let count = 0; count < 200_000; count++) {
      await new Promise((resolve) => setImmediate(resolve));
      const canRun = ({ actor }) => !actor.isDead && (actor.pausedUntil ?? 0) <= this.now;
      const due = [...this.timers].filter((timer) => timer.time <= this.now && canRun(timer));
      for (const timer of due) {
        if (timer.period) timer.time = this.now + timer.period;
        else this.timers.delete(timer);
        actors.run(timer.actor, timer.fire);
      }
      if (due.length > 0) continue;

      const ready = this.#steps.filter(canRun);
      if (ready.length > 0) {
        const step = this.#choose(ready);
        if (this.#take(step) && step.changes.length > 0) await afterChange(step);
        continue;
      }
      const waiting = [...this.#steps, ...[...this.timers].filter(({ isAwaited }) => isAwaited)];
      if (waiting.every(({ actor }) => actor.isDead)) return;
      // Sleepers oversleep more and more, so that waiting out a lease takes few steps.
      this.now += Math.min(4 ** idleRounds++, 2 * minute);
    }
    throw new Error("the actors never came to an end");
  }

  /** Mostly the same actor goes on, so that some get far ahead of others. */
  #choose(ready: Step[]): Step {
    const own = ready.filter(({ actor }) => actor === this.#last);
    const candidates = own.length > 0 && this.random(8) > 0 ? own : ready;
    const step = candidates[this.random(candidates.length)];
    this.#last = step.actor;
    return step;
  }

  /** Whether the step had its effect. */
  #take(step: Step): boolean {
    const { actor, label, changes } = step;
    const fault = this.#faultAt(step);
    this.now++;
    const shortened = label.replaceAll(this.root, "").replace(/tilewise-[\w-]*-(\d{7})-[\w-]*/g, "$1");
    this.trace.push(
      `${actor.name}: ${shortened.replace(/([\da-f]{4})[\da-f]{28}/g, "$1")}${fault ? ` [${fault}]` : ""}`,
    );
    if (fault === "pause") {
      actor.pausedUntil = this.now + (16 + this.random(3)) * minute;
      return false;
    }
    this.#steps = this.#steps.filter((other) => other !== step);
    if (fault === "die") {
      actor.isDead = true;
      for (const [key, holder] of this.locks) if (holder.actor === actor) this.locks.delete(key);
      return false;
    }
    if (fault === "outage") actor.offlineUntil = this.now + [10, 100, minute, 30 * minute][this.random(4)];
    if (fault === "refuse" || (actor.offlineUntil ?? 0) > this.now) {
      step.fail(fault === "refuse");
      return false;
    }
    if (fault === "lostReply" && changes.length > 0) step.runUnheard();
    else step.run();
    return true;
  }

  #faultAt({ actor, changes }: Step): Fault["kind"] | undefined {
    const { fault } = actor;
    if (!fault) return undefined;
    if (fault.after > 0) {
      if (changes.length > 0) fault.after--;
      return undefined;
    }
    // The protocol's one assumption: nobody stands still for a whole lease between checking its lease and the change
    // that the check allows. So a long pause never falls just before a change outside the actor's own folders.
    const isOwn = (path: string) => actor.folders.some((folder) => path.startsWith(folder));
    const pending = this.#steps.filter((step) => step.actor === actor).flatMap((step) => step.changes);
    if (fault.kind === "pause" && !pending.every(isOwn)) return undefined;
    if (changes.length === 0 && this.random(4) > 0) return undefined;
    actor.fault = undefined;
    return fault.kind;
  }

  #failure(label: string, isRefusal: boolean): Error {
    if (this.semantics !== "store") {
      const code = isRefusal ? "EACCES" : "EIO";
      return Object.assign(new Error(`${code}: simulated, ${label}`), { code, syscall: "simulated" });
    }
    const detail = isRefusal ? "[HTTP Response Code: 403] : Access Denied" : "curlCode: 28, simulated";
    return Object.assign(new Error(`${label} ${detail}`), { code: "STORAGE" });
  }
}
