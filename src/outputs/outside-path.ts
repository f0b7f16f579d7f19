import type { Stats } from 'node:fs';
import { lstat, readlink } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { errnoOf } from '../base/status-error.js';

const MAX_SYMLINKS = 40;

export type Sighting =
  | { readonly kind: 'found'; readonly path: string; readonly stats: Stats }
  /** It leads into our own mount, which this process must not touch. */
  | { readonly kind: 'in mount'; readonly path: string }
  | { readonly kind: 'absent' }
  | { readonly kind: 'unknown' };

/**
 * Looks at an absolute path that a client named, one component at a time so as to stop at the mount.
 * `mountPath` has its symlinks resolved, as has the `path` of the result.
 */
export async function lookOutside(
  path: string,
  mountPath: string,
  { followsLast = true } = {},
): Promise<Sighting> {
  const ahead = path.split('/').reverse();
  let current = '/';
  let symlinks = 0;
  try {
    let stats = await lstat(current);
    for (let name = ahead.pop(); name !== undefined; name = ahead.pop()) {
      current = join(current, name);
      if (current === mountPath) return { kind: 'in mount', path: join(current, ...ahead.reverse()) };
      stats = await lstat(current);
      if (!stats.isSymbolicLink() || (ahead.length === 0 && !followsLast)) continue;
      if (++symlinks > MAX_SYMLINKS) return { kind: 'unknown' };
      const target = await readlink(current);
      ahead.push(...target.split('/').reverse());
      current = target.startsWith('/') ? '/' : dirname(current);
    }
    return { kind: 'found', path: current, stats };
  } catch (error) {
    return { kind: errnoOf(error) === 'ENOENT' || errnoOf(error) === 'ENOTDIR' ? 'absent' : 'unknown' };
  }
}
