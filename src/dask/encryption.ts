// Encrypts what Dask holds for us, with a key that stays in memory. So TileDB's keys and credentials cannot show in
// Dask's logs, on its dashboard or in what it spills.
import { createCipheriv, randomBytes } from "node:crypto";
import { deserialize, serialize } from "node:v8";

import { applyCipher, newBlockKey } from "../core/block-files.js";
import { type Block, readBlock } from "../core/blocks.js";
import { isConfidential, markConfidential } from "../core/secrets.js";
import type { TaskResult } from "../graph/task.js";

const nonceBytes = 16;

/** The first buffer of an encrypted result. Each of the result's blocks follows as a buffer of its own. */
interface ResultHeader {
  readonly value: unknown;
  /** For each block, its own key if the data may be secret. */
  readonly keys: readonly (Uint8Array | undefined)[];
  readonly isConfidential: boolean;
}

/** Serialises and encrypts values and results under one connection's key. */
export class Encryptor {
  readonly #key: Uint8Array;

  constructor(key: Uint8Array) {
    this.#key = key;
  }

  encrypt(value: unknown): Uint8Array {
    const nonce = randomBytes(nonceBytes);
    return Buffer.concat([nonce, this.#cipher(nonce, serialize(value))]);
  }

  decrypt(encrypted: Uint8Array): unknown {
    return deserialize(this.#cipher(encrypted.subarray(0, nonceBytes), encrypted.subarray(nonceBytes)));
  }

  /**
   * Turns a result into buffers, and gives their sizes in advance. Each is made only when it is asked for, in
   * memory from `allocate`.
   */
  encryptResult(
    { value, blocks }: TaskResult,
    allocate = (length: number): Uint8Array => new Uint8Array(length),
  ): { sizes: number[]; buffers: Iterable<Uint8Array> } {
    const keys = blocks.map(() => (isConfidential() ? newBlockKey() : undefined));
    const header = this.encrypt({ value, keys, isConfidential: isConfidential() } satisfies ResultHeader);
    function* buffers(): Generator<Uint8Array> {
      yield header;
      for (const [index, block] of blocks.entries()) {
        const bytes = allocate(block.bytes);
        readBlock(block, bytes);
        applyCipher({ key: keys[index] }, 0, bytes);
        yield bytes;
      }
    }
    return { sizes: [header.length, ...blocks.map(({ bytes }) => bytes)], buffers: buffers() };
  }

  /**
   * Makes a result of the buffers that `next` gives, one at a time, so that `store` can save each before the next
   * comes.
   */
  decryptResult(next: () => Uint8Array, store: (bytes: Uint8Array) => Block): TaskResult {
    const header = this.decrypt(next()) as ResultHeader;
    if (header.isConfidential) markConfidential();
    const blocks = header.keys.map((key) => {
      const bytes = next();
      applyCipher({ key }, 0, bytes);
      return store(bytes);
    });
    return { value: header.value, blocks };
  }

  #cipher(nonce: Uint8Array, bytes: Uint8Array): Buffer {
    return createCipheriv("aes-256-ctr", this.#key, nonce).update(bytes);
  }
}
