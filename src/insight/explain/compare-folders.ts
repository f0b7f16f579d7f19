import { type DirectoryLoader, diffDirectories } from '../../reapi/directory-diff.js';
import type { Digest } from '../../reapi/digest.js';
import type { DirectoryEntry } from '../../reapi/directory.js';
import type { Change } from './change.js';
import { entryContent } from './contents.js';

const MAX_CHANGES = 100_000;

function withMode(entry: DirectoryEntry): string {
  const mode = entry.kind === 'file' && entry.isExecutable ? ', executable' : '';
  return entryContent(entry) + mode + (entry.properties ? ` ${JSON.stringify(entry.properties)}` : '');
}

export async function compareFolders(
  kind: Change['kind'],
  roots: { readonly before: Digest; readonly after: Digest; readonly prefix?: string },
  load: DirectoryLoader,
): Promise<Change[]> {
  const changes: Change[] = [];
  for await (const { path, before, after } of diffDirectories(roots.before, roots.after, load)) {
    const show = before && after && entryContent(before) === entryContent(after) ? withMode : entryContent;
    const name = (roots.prefix ?? '') + path;
    changes.push({ kind, name, before: before && show(before), after: after && show(after) });
    if (changes.length === MAX_CHANGES) break;
  }
  return changes;
}
