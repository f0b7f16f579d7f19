import { readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Invalidation } from '../kernel-view.js';

/**
 * The invalidations that the kernel has yet to get, a file for each change. One is written ahead of its change,
 * since a crash between the two would leave the kernel showing the old tree for good.
 */
export class OwedInvalidations {
  private readonly prefix = `owed-${process.pid}-${Date.now()}-`;
  private count = 0;

  constructor(private readonly directory: string) {}

  /** Call the result once they are delivered. */
  add(invalidations: readonly Invalidation[]): () => void {
    const path = join(this.directory, this.prefix + String(this.count++));
    try {
      writeFileSync(path, JSON.stringify(invalidations), { mode: 0o600 });
    } catch (error) {
      rmSync(path, { force: true });
      throw error;
    }
    return () => rmSync(path, { force: true });
  }

  /** Delivers those that earlier daemons left. */
  async settle(deliver: (invalidations: readonly Invalidation[]) => Promise<void>): Promise<void> {
    const isLeft = (name: string): boolean => name.startsWith('owed-') && !name.startsWith(this.prefix);
    const settleOne = async (path: string): Promise<void> => {
      await deliver(parse(readFileSync(path, 'utf8')));
      rmSync(path, { force: true });
    };
    const names = readdirSync(this.directory).filter(isLeft);
    await Promise.all(names.map((name) => settleOne(join(this.directory, name))));
  }
}

function parse(text: string): Invalidation[] {
  try {
    return JSON.parse(text) as Invalidation[];
  } catch {
    // It was cut short, so its change was never made.
    return [];
  }
}
