// Long work that its caller may interrupt.

/** Work that yields wherever it could pause, and returns a `T`. */
export type Steps<T> = Generator<undefined, T, unknown>;

/** Where one item takes little longer than a yield, work yields once for this many items. */
export const itemsPerStep = 256;

export function withoutPausing<T>(steps: Steps<T>): T {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}
