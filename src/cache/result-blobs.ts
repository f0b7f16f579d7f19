import { Code, StatusError } from '../base/status-error.js';
import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { DigestFunction } from '../reapi/digest-function.js';
import { Digest } from '../reapi/digest.js';
import { checkStructureSize } from '../reapi/directory.js';
import type { re } from '../reapi/messages.js';
import { Tree } from '../reapi/tree.js';
import { namedBlobs } from './named-blobs.js';
import { takeBatch, walkDirectories } from './walk-directories.js';

const UNUSABLE = new Set<Code>([Code.NOT_FOUND, Code.DATA_LOSS, Code.INVALID_ARGUMENT]);

/**
 * Every blob that a result needs, inside its Trees and below its root directories too. Nothing if one of those is
 * gone, damaged or malformed, which makes the result a miss.
 */
export async function resultBlobs(
  blobs: Pick<BlobAccess, 'readBatch'>,
  fn: DigestFunction,
  result: re.IActionResult,
  call: Call,
): Promise<Digest[] | undefined> {
  const needed = new Map<string, Digest>();
  const need = (digest: Digest): unknown => needed.set(digest.key, digest);
  try {
    const { files, trees, directories } = namedBlobs(fn, result);
    for (const digest of [...files, ...trees]) need(digest);
    for (const digest of trees) checkStructureSize(digest, 'Tree');
    while (trees.length > 0) {
      for (const bytes of await blobs.readBatch(takeBatch(trees), call)) {
        if (bytes instanceof StatusError) throw bytes;
        for (const { entries } of Tree.parse(fn, bytes).directories()) {
          for (const entry of entries) if (entry.kind === 'file') need(entry.digest);
        }
      }
    }
    for await (const { digest, found } of walkDirectories(blobs, directories, call)) {
      if (!found) return undefined;
      need(digest);
      for (const file of found.message.files) need(Digest.fromMessage(fn, file.digest));
    }
  } catch (error) {
    if (error instanceof StatusError && UNUSABLE.has(error.code)) return undefined;
    throw error;
  }
  return [...needed.values()];
}
