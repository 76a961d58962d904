import { at } from "../../core/lists.js";

export type ByteRange = readonly [offset: number, bytes: number];

/** A search for free space looks at no more ranges than this, so that its time is bounded. */
const mostRangesSearched = 32;

/** The free list of a file: its unused byte ranges. Reusing them keeps the file small and its pages in the cache. */
export class FreeExtents {
  /** The free ranges in order, none touching the next. The last one is infinite. */
  readonly #ranges: [offset: number, bytes: number][];

  constructor(ranges: readonly ByteRange[] = [[0, Infinity]]) {
    this.#ranges = ranges.map(([offset, bytes]) => [offset, bytes]);
  }

  /** Where the used part of the file ends. */
  get end(): number {
    return at(this.#ranges, this.#ranges.length - 1)[0];
  }

  /** The free ranges that an allocation considers: the first few, and the infinite one. */
  sample(): ByteRange[] {
    const count = Math.min(mostRangesSearched, this.#ranges.length - 1);
    return [...this.#ranges.slice(0, count), [this.end, Infinity]];
  }

  /** Takes `bytes` from the first free range that is large enough, and gives their offset. */
  allocate(bytes: number): number {
    const [offset] = this.sample().find(([, free]) => free >= bytes) ?? [this.end];
    this.claim(offset, bytes);
    return offset;
  }

  /** Marks a range as used. It must lie within one free range, as does any that was allocated from a sample. */
  claim(offset: number, bytes: number): void {
    const index = this.#firstAfter(offset) - 1;
    const [start, free] = at(this.#ranges, index);
    const remains: [number, number][] = [
      [start, offset - start],
      [offset + bytes, start + free - offset - bytes],
    ];
    this.#ranges.splice(index, 1, ...remains.filter(([, length]) => length > 0));
  }

  /** Marks a range as free, and merges it with the free ranges that it touches. */
  free(offset: number, bytes: number): void {
    const index = this.#firstAfter(offset);
    const before = this.#ranges[index - 1];
    const after = at(this.#ranges, index);
    const joinsBefore = before !== undefined && before[0] + before[1] === offset;
    const joinsAfter = after[0] === offset + bytes;
    const start = joinsBefore ? before[0] : offset;
    const stop = joinsAfter ? after[0] + after[1] : offset + bytes;
    const replaced = Number(joinsBefore) + Number(joinsAfter);
    this.#ranges.splice(joinsBefore ? index - 1 : index, replaced, [start, stop - start]);
  }

  /** The index of the first free range that starts after `offset`. */
  #firstAfter(offset: number): number {
    let low = 0;
    let high = this.#ranges.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (at(this.#ranges, middle)[0] > offset) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
