import type { Directory } from '../../reapi/directory.js';
import { encode, re } from '../../reapi/messages.js';

/** In the canonical form: each list sorted by the bytes of its names. */
export function encodeDirectory({ entries, properties }: Directory): Buffer {
  const files: re.IFileNode[] = [];
  const directories: re.IDirectoryNode[] = [];
  const symlinks: re.ISymlinkNode[] = [];
  const sorted = entries
    .map((entry) => ({ entry, key: Buffer.from(entry.name) }))
    .sort((a, b) => a.key.compare(b.key));
  for (const { entry } of sorted) {
    const { name, properties: nodeProperties } = entry;
    if (entry.kind === 'symlink') symlinks.push({ name, target: entry.target, nodeProperties });
    else if (entry.kind === 'directory') directories.push({ name, digest: entry.digest.toMessage() });
    else
      files.push({
        name,
        digest: entry.digest.toMessage(),
        isExecutable: entry.isExecutable,
        nodeProperties,
      });
  }
  return encode(re.Directory, { files, directories, symlinks, nodeProperties: properties });
}
