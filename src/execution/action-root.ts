import { posix } from 'node:path';
import { invalidArgument, quote } from '../base/status-error.js';
import type { Digest } from '../reapi/digest.js';
import { FileType, type Timestamp } from '../vfs/attributes.js';
import type { OutputSink } from './output-sink.js';

const MAX_SYMLINKS = 40;

/** A file, folder or symlink in an action's root. Symlinks are not followed. */
export interface RootNode {
  /** With the file type. */
  readonly mode: number;
  readonly mtime: Timestamp;
  child(name: string): Promise<RootNode | undefined>;
  names(): Promise<string[]>;
  makeFolder(name: string): Promise<void>;
  target(): Promise<string>;
  store(sink: OutputSink): Promise<Digest>;
}

/** The folder in which one action runs. */
export interface ActionRoot {
  /** For other processes: it may be in the mount. */
  readonly path: string;
  /** How long its programs have waited for downloads. */
  readonly waitedMs: number;
  top(): Promise<RootNode>;
  remove(): Promise<void>;
}

export const typeOf = (node: RootNode): number => node.mode & FileType.MASK;

export function nameToText(bytes: Buffer): string {
  const text = bytes.toString();
  if (!bytes.equals(Buffer.from(text))) throw invalidArgument(`the name ${quote(text)} is not UTF-8`);
  return text;
}

/**
 * Walks a path as the kernel would, but never out of the root. With `find` a symlink at the end is the answer,
 * with `follow` it is followed, and `make` also makes the folders that are missing.
 */
export async function resolveInRoot(
  root: ActionRoot,
  path: string,
  mode: 'find' | 'follow' | 'make',
): Promise<RootNode | undefined> {
  const split = (text: string): string[] => text.split('/').filter((name) => name !== '' && name !== '.');
  const leaves = (): Error => invalidArgument(`${quote(path)} leaves the input root through a symlink`);
  const pending = split(path);
  const trail = [await root.top()];
  let symlinks = 0;
  for (let name = pending.shift(); name !== undefined; name = pending.shift()) {
    const folder = trail.at(-1);
    if (!folder || typeOf(folder) !== FileType.FOLDER) return undefined;
    if (name === '..') {
      trail.pop();
      if (trail.length === 0) throw leaves();
      continue;
    }
    let node = await folder.child(name);
    if (!node && mode === 'make') {
      await folder.makeFolder(name);
      node = await folder.child(name);
    }
    if (!node) return undefined;
    if (typeOf(node) !== FileType.SYMLINK || (mode === 'find' && pending.length === 0)) {
      trail.push(node);
      continue;
    }
    if (++symlinks > MAX_SYMLINKS) throw invalidArgument(`${quote(path)} has a loop of symlinks`);
    const target = await node.target();
    if (posix.isAbsolute(target)) throw leaves();
    pending.unshift(...split(target));
  }
  return trail.at(-1);
}
