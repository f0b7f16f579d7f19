import { Code, StatusError, resourceExhausted } from '../base/status-error.js';
import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import { Digest } from '../reapi/digest.js';
import { MAX_STRUCTURE_BYTES, decodeDirectory } from '../reapi/directory.js';
import type { re } from '../reapi/messages.js';

/** A walk holds one batch, and the digest of each folder that it has reached. */
const MAX_BATCH_BYTES = 8 * 1024 * 1024;
const MAX_BATCH_BLOBS = 4096;
const MAX_DIRECTORIES = 500_000;

export interface WalkedDirectory {
  readonly digest: Digest;
  /** Nothing if the blob is missing. */
  readonly found: { readonly bytes: Uint8Array; readonly message: re.Directory } | undefined;
}

/** Every Directory that the roots reach, once each, breadth first, so that a level costs one round trip. */
export async function* walkDirectories(
  blobs: Pick<BlobAccess, 'readBatch'>,
  roots: readonly Digest[],
  call: Call,
  maxDirectoryBytes = MAX_STRUCTURE_BYTES,
  skips?: (directory: Digest) => boolean,
): AsyncIterable<WalkedDirectory> {
  const reached = new Set<string>();
  const queue: Digest[] = [];
  const reach = (digest: Digest): void => {
    if (reached.has(digest.key) || skips?.(digest)) return;
    if (digest.sizeBytes > maxDirectoryBytes) {
      throw resourceExhausted(
        `Directory ${digest.toString()} is over the limit of ${maxDirectoryBytes} bytes`,
      );
    }
    if (reached.size >= MAX_DIRECTORIES)
      throw resourceExhausted(`the tree has over ${MAX_DIRECTORIES} distinct directories`);
    reached.add(digest.key);
    queue.push(digest);
  };

  roots.forEach(reach);
  while (queue.length > 0) {
    call.signal.throwIfAborted();
    const batch = takeBatch(queue);
    const answers = await blobs.readBatch(batch, call);
    for (const [index, digest] of batch.entries()) {
      const bytes = answers[index];
      if (bytes instanceof StatusError && bytes.code !== Code.NOT_FOUND) throw bytes;
      if (!(bytes instanceof Uint8Array)) {
        yield { digest, found: undefined };
        continue;
      }
      const message = decodeDirectory(bytes);
      for (const child of message.directories) reach(Digest.fromMessage(digest.fn, child.digest));
      yield { digest, found: { bytes, message } };
    }
  }
}

/** Removes from the front of `queue` as many blobs as may be in memory together, and at least one. */
export function takeBatch(queue: Digest[]): Digest[] {
  let count = 0;
  let totalBytes = 0;
  for (const { sizeBytes } of queue) {
    totalBytes += sizeBytes;
    if (count >= MAX_BATCH_BLOBS || (count > 0 && totalBytes > MAX_BATCH_BYTES)) break;
    count++;
  }
  return queue.splice(0, count);
}
