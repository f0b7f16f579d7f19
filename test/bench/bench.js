import { readFileSync } from 'node:fs';
import { Cleanup } from '../fixtures/cleanup.js';

const SAMPLE_MS = 20;

/** A line of /proc/PID/status, such as RssAnon: the memory that is not a mapped file's. Zero once it has ended. */
export function memoryMib(pid, field = 'RssAnon') {
  try {
    const status = readFileSync(`/proc/${pid}/status`, 'utf8');
    return Number(new RegExp(`^${field}:\\s+(\\d+)`, 'm').exec(status)?.[1] ?? 0) / 1024;
  } catch {
    return 0;
  }
}

/** What a row's `setUp` is given. */
export class Bench {
  /** Undone when the row ends. */
  cleanup = new Cleanup();
  peakMib = 0;
  #run;
  #watched = new Set();
  #sampler = setInterval(() => {
    for (const { pid } of this.#watched) this.peakMib = Math.max(this.peakMib, memoryMib(pid));
  }, SAMPLE_MS);

  /** `run` has what all rows share: `options`, `cleanup`, and `shared`, a Map. */
  constructor(run) {
    this.#run = run;
    this.options = run.options;
  }

  /** Calls `create({ cleanup, options, shared })` for the first row that asks, and gives later rows the same result. */
  shared(create) {
    const { shared, cleanup, options } = this.#run;
    if (!shared.has(create))
      shared.set(create, create({ cleanup, options, shared: (other) => this.shared(other) }));
    return shared.get(create);
  }

  /** Counts a daemon's memory towards the row's peak, across its restarts too. Gives it back. */
  watch(daemon) {
    this.#watched.add(daemon);
    return daemon;
  }

  async close() {
    clearInterval(this.#sampler);
    await this.cleanup.run();
  }
}
