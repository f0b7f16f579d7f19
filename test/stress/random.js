import { createCipheriv, createHash } from 'node:crypto';

/** Choices and bytes that follow from a seed. Each `label` has a sequence of its own. */
export class Random {
  #stream;

  constructor(seed, label = '') {
    const key = createHash('sha256').update(`${seed}/${label}`).digest();
    this.#stream = createCipheriv('aes-256-ctr', key, Buffer.alloc(16));
  }

  bytes(sizeBytes) {
    return this.#stream.update(Buffer.alloc(sizeBytes));
  }

  /** A whole number from `least` to `most`, both included. */
  between(least, most) {
    return least + (this.bytes(6).readUIntLE(0, 6) % (most - least + 1));
  }

  chance(probability) {
    return this.between(0, 999_999) < probability * 1_000_000;
  }

  pick(items) {
    return items[this.between(0, items.length - 1)];
  }
}
