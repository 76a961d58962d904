// How hard the tests try. `npm test` has an effort of 1, and `npm run test:long` sets TEST_EFFORT higher.
export const effort = Number(process.env.TEST_EFFORT ?? 1);

/** Whether sweeps try every case, and tests of scale take their full size. */
export const isLong = effort > 1;

/** How many times to repeat a random check that `npm test` repeats `usual` times. */
export const rounds = (usual: number) => Math.ceil(usual * effort);

/** fast-check's options for a property that `npm test` tries `usual` times. */
export const runs = (usual: number) => ({ numRuns: rounds(usual), endOnFailure: true });

export interface Attempt {
  /** False once the moment lies past the end of the work, so that nothing went wrong. */
  wasInterrupted: boolean;
  /** What a reader then found. */
  outcome: string;
}

/**
 * Interrupts some work at its moments 0, 1, 2 and so on, until it finishes first. Gives the attempts in that order.
 *
 * A long run tries every moment. A short one tries every `stride`th, and bisects between any two whose outcomes
 * differ, so that it still tries both sides of each step that changes what a reader finds.
 */
export async function sweepMoments(stride: number, attempt: (moment: number) => Promise<Attempt>) {
  const step = isLong ? 1 : stride;
  const attempts = new Map<number, Attempt>();
  const tryAt = async (moment: number) => attempts.set(moment, await attempt(moment));

  async function bisect(low: number, high: number) {
    if (high - low < 2 || attempts.get(low).outcome === attempts.get(high).outcome) return;
    const middle = Math.floor((low + high) / 2);
    await tryAt(middle);
    await bisect(low, middle);
    await bisect(middle, high);
  }

  await tryAt(0);
  for (let moment = 0; attempts.get(moment).wasInterrupted; moment += step) {
    await tryAt(moment + step);
    await bisect(moment, moment + step);
  }
  return [...attempts].sort(([first], [second]) => first - second).map(([, made]) => made);
}

/** The outcomes of some attempts, each once, in order. */
export const outcomesOf = (attempts: Attempt[]) => [...new Set(attempts.map(({ outcome }) => outcome))];
