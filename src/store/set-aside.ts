import { appendFileSync, linkSync, mkdirSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Log } from '../base/log.js';
import { errnoOf } from '../base/status-error.js';

const MAX_REPORT_BYTES = 4 * 1024 * 1024;
const MAX_REMEMBERED = 1024;
const LATEST_SHOWN = 3;

export interface DamageSummary {
  readonly directory: string;
  /** The lines of the report, which stays until the user deletes it. */
  readonly losses: number;
  readonly latest: string[];
  /** Damaged blobs that nothing had pinned, since the start. */
  readonly droppedBlobs: number;
}

/**
 * `damaged/` in the cache folder: the remains of what cannot be fetched again, and a report with a line for each
 * loss. Nothing in it is ever deleted or read back.
 */
export class SetAside {
  readonly directory: string;
  /** The first reports since the start. */
  readonly reported = new Set<string>();
  droppedBlobs = 0;
  private readonly reportPath: string;

  constructor(
    cacheDirectory: string,
    private readonly log: Log,
  ) {
    this.directory = join(cacheDirectory, 'damaged');
    this.reportPath = join(this.directory, 'report.txt');
  }

  /** Moves a file or folder to `name`. False if it is not there. */
  move(path: string, name: string): boolean {
    return this.keep(name, (target) => renameSync(path, target));
  }

  /** Gives a file a second name, so that its bytes outlive the first. False if it is gone, or was kept before. */
  link(path: string, name: string): boolean {
    return this.keep(name, (target) => linkSync(path, target));
  }

  write(bytes: Uint8Array, name: string): boolean {
    return this.keep(name, (target) => writeFileSync(target, bytes, { flag: 'wx', mode: 0o600 }));
  }

  /** Logs a loss and adds it to the report. `name` is where its remains are. Never throws. */
  report(problem: string, name?: string): void {
    const text = name === undefined ? problem : `${problem}; set aside as ${join(this.directory, name)}`;
    if (this.reported.has(text)) return;
    if (this.reported.size < MAX_REMEMBERED) this.reported.add(text);
    this.log.error(text);
    try {
      mkdirSync(this.directory, { recursive: true, mode: 0o700 });
      if ((statSync(this.reportPath, { throwIfNoEntry: false })?.size ?? 0) > MAX_REPORT_BYTES) return;
      const line = `${new Date().toISOString()} ${text.replace(/\p{Cc}/gu, '?')}\n`;
      appendFileSync(this.reportPath, line, { mode: 0o600 });
    } catch (err) {
      this.log.warn({ err }, `could not add to ${this.reportPath}`);
    }
  }

  async summary(): Promise<DamageSummary> {
    const lines = (await readFile(this.reportPath, 'utf8').catch(() => '')).split('\n').slice(0, -1);
    const { directory, droppedBlobs } = this;
    return { directory, losses: lines.length, latest: lines.slice(-LATEST_SHOWN), droppedBlobs };
  }

  private keep(name: string, place: (target: string) => void): boolean {
    const target = join(this.directory, name);
    mkdirSync(dirname(target), { recursive: true, mode: 0o700 });
    try {
      place(target);
      return true;
    } catch (error) {
      if (errnoOf(error) === 'ENOENT' || errnoOf(error) === 'EEXIST') return false;
      throw error;
    }
  }
}
