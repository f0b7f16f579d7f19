import { notFound, quote } from '../../base/status-error.js';
import type { Call } from '../../reapi/call.js';
import type { Digest } from '../../reapi/digest.js';
import { type Directory, type DirectoryEntry, parseDirectory } from '../../reapi/directory.js';
import { Tree } from '../../reapi/tree.js';
import type { BlobRef } from './blob-ref.js';
import type { BlobSource } from './blob-source.js';

export type Found =
  | { readonly kind: 'file'; readonly digest: Digest }
  | { readonly kind: 'folder'; readonly digest: Digest; readonly entries: readonly DirectoryEntry[] };

function foldersFirst(a: DirectoryEntry, b: DirectoryEntry): number {
  const byKind = Number(b.kind === 'directory') - Number(a.kind === 'directory');
  return byKind || (a.name < b.name ? -1 : 1);
}

/** What `names` lead to below a Directory or a Tree. Symlinks are not followed. */
export async function walkFolder(
  source: BlobSource,
  kind: 'directory' | 'tree',
  root: BlobRef,
  names: readonly string[],
  call: Call,
): Promise<Found> {
  const { fn } = root.digest;
  const tree = kind === 'tree' ? Tree.parse(fn, await source.message(root, call)) : undefined;
  const load = async (digest: Digest): Promise<Directory> =>
    tree?.directory(digest) ?? parseDirectory(fn, await source.message({ ...root, digest }, call));

  let digest = tree?.rootDigest ?? root.digest;
  for (const [index, name] of names.entries()) {
    const entry = (await load(digest)).entries.find((each) => each.name === name);
    if (entry?.kind === 'file' && index === names.length - 1) return { kind: 'file', digest: entry.digest };
    if (entry?.kind !== 'directory') throw notFound(`the folder has no ${quote(names.join('/'))}`);
    digest = entry.digest;
  }
  return { kind: 'folder', digest, entries: (await load(digest)).entries.toSorted(foldersFirst) };
}
