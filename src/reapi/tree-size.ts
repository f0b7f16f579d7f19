import { resourceExhausted } from '../base/status-error.js';
import type { Digest } from './digest.js';
import type { Directory } from './directory.js';

/** Linux's PATH_MAX. */
export const MAX_PATH_BYTES = 4096;
const MAX_TREE_ENTRIES = 4_000_000;
const MAX_DEPTH = 1024;
const LOADS_AT_ONCE = 64;

/** Of a folder with all that is below it. */
interface Size {
  entries: number;
  depth: number;
  pathBytes: number;
}

interface Outline {
  readonly size: Size;
  /** Those that are not yet part of `size`. */
  readonly subfolders: { readonly key: string; readonly nameBytes: number }[];
}

/**
 * Refuses a tree that is too large, deep or long to unfold. Folders can be shared, so a small message can describe
 * any number of files; this loads each distinct one once. A folder for which `load` gives nothing counts as empty.
 */
export async function checkTreeSize(
  root: Digest,
  load: (digest: Digest) => Promise<Directory | undefined>,
): Promise<void> {
  const outlines = new Map<string, Outline>();
  const queue = [root];
  const queued = new Set([root.key]);
  let distinctEntries = 0;
  const outline = async (digest: Digest): Promise<void> => {
    const entries = (await load(digest))?.entries ?? [];
    checkEntryCount((distinctEntries += entries.length));
    const size = { entries: entries.length, depth: 0, pathBytes: 0 };
    const subfolders: Outline['subfolders'] = [];
    for (const entry of entries) {
      const nameBytes = Buffer.byteLength(entry.name);
      size.pathBytes = Math.max(size.pathBytes, nameBytes);
      if (entry.kind !== 'directory') continue;
      const { key } = entry.digest;
      subfolders.push({ key, nameBytes });
      if (!queued.has(key)) queue.push(entry.digest);
      queued.add(key);
    }
    outlines.set(digest.key, { size, subfolders });
  };
  while (queue.length > 0) await Promise.all(queue.splice(-LOADS_AT_ONCE).map(outline));
  measure(outlines, root.key, 0);
}

export function checkEntryCount(entries: number): void {
  if (entries > MAX_TREE_ENTRIES) throw resourceExhausted(`the tree has over ${MAX_TREE_ENTRIES} entries`);
}

function measure(outlines: ReadonlyMap<string, Outline>, key: string, level: number): Size {
  const { size, subfolders } = outlines.get(key) as Outline;
  if (level + size.depth > MAX_DEPTH) throw resourceExhausted(`the tree is over ${MAX_DEPTH} folders deep`);
  for (const { key: subfolder, nameBytes } of subfolders.splice(0)) {
    const below = measure(outlines, subfolder, level + 1);
    checkEntryCount((size.entries += below.entries));
    size.depth = Math.max(size.depth, 1 + below.depth);
    if (below.entries > 0) size.pathBytes = Math.max(size.pathBytes, nameBytes + 1 + below.pathBytes);
  }
  if (size.pathBytes > MAX_PATH_BYTES) {
    throw resourceExhausted(`the tree has a path of over ${MAX_PATH_BYTES} bytes`);
  }
  return size;
}
