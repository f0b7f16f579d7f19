import type { Clock } from '../../base/clock.js';
import { readSmallFile } from '../read-small-file.js';

const MAX_AGE_MS = 1000;

/** A file's text, at most a second old. Reading beats watching: it sees renames, links and network disks. */
export class RereadFile {
  private latest: { readonly atMs: number; readonly text: Promise<string> } | undefined;
  private lastText = '';

  constructor(
    readonly path: string,
    private readonly clock: Clock,
  ) {}

  read(): Promise<string> {
    const nowMs = this.clock.nowMs();
    if (!this.latest || Math.abs(nowMs - this.latest.atMs) >= MAX_AGE_MS) {
      // A file that is rewritten in place is empty for a moment.
      const text = readSmallFile(this.path).then((text) => (this.lastText = text.trim() || this.lastText));
      this.latest = { atMs: nowMs, text };
    }
    return this.latest.text;
  }

  invalidate(): void {
    this.latest = undefined;
  }
}
