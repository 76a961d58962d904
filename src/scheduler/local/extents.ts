import { at } from "../../core/lists.js";

export type Extent = readonly [offset: number, bytes: number];

/** The unused parts of a file. Using them again keeps the file small and its pages warm. */
export class FreeExtents {
  /** In order, none touching the next. The last one has no end. */
  readonly #extents: [offset: number, bytes: number][];

  constructor(extents: readonly Extent[] = [[0, Infinity]]) {
    this.#extents = extents.map(([offset, bytes]) => [offset, bytes]);
  }

  /** Where the used part of the file ends. */
  get end(): number {
    return at(this.#extents, this.#extents.length - 1)[0];
  }

  /** A few of the extents, which is all that a search looks at, so that its time is bounded. */
  sample(): Extent[] {
    return [...this.#extents.slice(0, Math.min(32, this.#extents.length - 1)), [this.end, Infinity]];
  }

  allocate(bytes: number): number {
    const [offset] = this.sample().find(([, free]) => free >= bytes) ?? [this.end];
    this.claim(offset, bytes);
    return offset;
  }

  /** Marks as used a range that someone allocated from a sample. */
  claim(offset: number, bytes: number): void {
    const index = this.#firstAfter(offset) - 1;
    const [start, free] = at(this.#extents, index);
    const remains: [number, number][] = [
      [start, offset - start],
      [offset + bytes, start + free - offset - bytes],
    ];
    this.#extents.splice(index, 1, ...remains.filter(([, length]) => length > 0));
  }

  free(offset: number, bytes: number): void {
    let index = this.#firstAfter(offset);
    let [start, stop] = [offset, offset + bytes];
    const [before, after] = [this.#extents[index - 1], at(this.#extents, index)];
    let joined = 0;
    if (after[0] === stop) [stop, joined] = [stop + after[1], 1];
    if (before && before[0] + before[1] === start)
      [start, joined, index] = [before[0], joined + 1, index - 1];
    this.#extents.splice(index, joined, [start, stop - start]);
  }

  #firstAfter(offset: number): number {
    let [low, high] = [0, this.#extents.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (at(this.#extents, middle)[0] > offset) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
