import { readFile } from 'node:fs/promises';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { StatusError, failedPrecondition } from '../base/status-error.js';

const REREAD_AFTER_MS = 1000;

export interface RotatingFilesOptions<T> {
  /** The config key that names the files. */
  readonly key: string;
  readonly paths: readonly string[];
  readonly parse: (texts: string[]) => T;
  readonly clock: Clock;
  readonly log: Log;
}

/** What some small files say now. A rotation is not atomic, so while they are unusable the last good value stays. */
export class RotatingFiles<T> {
  private latest: Promise<T>;
  private readAtMs: number;
  private lastProblem: string | undefined;

  private constructor(
    private readonly options: RotatingFilesOptions<T>,
    private texts: string[],
  ) {
    this.latest = Promise.resolve(options.parse(texts));
    this.readAtMs = options.clock.nowMs();
  }

  static async open<T>(options: RotatingFilesOptions<T>): Promise<RotatingFiles<T>> {
    try {
      return new RotatingFiles(options, await readAll(options.paths));
    } catch (error) {
      throw failedPrecondition(describe(options, error));
    }
  }

  current(): Promise<T> {
    const nowMs = this.options.clock.nowMs();
    if (Math.abs(nowMs - this.readAtMs) >= REREAD_AFTER_MS) {
      this.readAtMs = nowMs;
      this.latest = this.latest.then((old) => this.reread(old));
    }
    return this.latest;
  }

  private async reread(old: T): Promise<T> {
    const { key, paths, parse, log } = this.options;
    try {
      const texts = await readAll(paths);
      if (texts.every((text, index) => text === this.texts[index])) return old;
      const value = parse(texts);
      this.texts = texts;
      this.lastProblem = undefined;
      log.info(`reloaded ${key}`);
      return value;
    } catch (error) {
      const problem = describe(this.options, error);
      if (problem !== this.lastProblem) log.error(`${problem}; what was read before stays in use`);
      this.lastProblem = problem;
      return old;
    }
  }
}

function readAll(paths: readonly string[]): Promise<string[]> {
  return Promise.all(paths.map((path) => readFile(path, 'utf8')));
}

function describe({ key, paths }: RotatingFilesOptions<unknown>, error: unknown): string {
  return `cannot use ${key} (${paths.join(', ')}): ${StatusError.from(error).message}`;
}
