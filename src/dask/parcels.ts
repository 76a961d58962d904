// What Dask holds for us is opaque to it, and sealed with a key that stays in memory. So TileDB's keys and
// credentials cannot show in its logs, on its dashboard or in what it spills.
import { createCipheriv, randomBytes } from "node:crypto";
import { deserialize, serialize } from "node:v8";

import { applyCipher, newBlockKey } from "../core/block-files.js";
import { type Block, readBlock } from "../core/blocks.js";
import { isConfidential, markConfidential } from "../core/secrets.js";
import type { TaskResult } from "../graph/task.js";

const nonceBytes = 16;

/** A parcel is a sealed head, and then the result's blocks. */
interface Head {
  readonly value: unknown;
  /** For each block, its own key if the data may be secret. */
  readonly keys: readonly (Uint8Array | undefined)[];
  readonly isConfidential: boolean;
}

export class Sealer {
  readonly #key: Uint8Array;

  constructor(key: Uint8Array) {
    this.#key = key;
  }

  seal(value: unknown): Uint8Array {
    const nonce = randomBytes(nonceBytes);
    return Buffer.concat([nonce, this.#cipher(nonce, serialize(value))]);
  }

  unseal(sealed: Uint8Array): unknown {
    return deserialize(this.#cipher(sealed.subarray(0, nonceBytes), sealed.subarray(nonceBytes)));
  }

  /** The sizes of a parcel's buffers, and the buffers, each made in what `allocate` gives as it is asked for. */
  wrap(
    { value, blocks }: TaskResult,
    allocate = (length: number): Uint8Array => new Uint8Array(length),
  ): { sizes: number[]; buffers: Iterable<Uint8Array> } {
    const keys = blocks.map(() => (isConfidential() ? newBlockKey() : undefined));
    const head = this.seal({ value, keys, isConfidential: isConfidential() } satisfies Head);
    function* buffers(): Generator<Uint8Array> {
      yield head;
      for (const [place, block] of blocks.entries()) {
        const bytes = allocate(block.bytes);
        readBlock(block, bytes);
        applyCipher({ key: keys[place] }, 0, bytes);
        yield bytes;
      }
    }
    return { sizes: [head.length, ...blocks.map(({ bytes }) => bytes)], buffers: buffers() };
  }

  /** Takes the parcel's buffers one at a time, so that `store` can put each away before the next comes. */
  unwrap(next: () => Uint8Array, store: (bytes: Uint8Array) => Block): TaskResult {
    const head = this.unseal(next()) as Head;
    if (head.isConfidential) markConfidential();
    const blocks = head.keys.map((key) => {
      const bytes = next();
      applyCipher({ key }, 0, bytes);
      return store(bytes);
    });
    return { value: head.value, blocks };
  }

  #cipher(nonce: Uint8Array, bytes: Uint8Array): Buffer {
    return createCipheriv("aes-256-ctr", this.#key, nonce).update(bytes);
  }
}
