import { Code, StatusError, dataLoss, hasCode, internal } from '../base/status-error.js';
import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { BlobStore } from '../store/blob-store.js';
import { createWriterSoon } from './create-writer-soon.js';
import type { BlobSource } from './download.js';

type Answer = Uint8Array | StatusError;

/**
 * Downloads small blobs together, checks them, and keeps those that the store has room for. Unlike a Download for
 * each, it cannot be resumed, and ends with its caller.
 */
export async function downloadBatch(
  digests: readonly Digest[],
  from: Pick<BlobAccess, 'readBatch'>,
  { name, provenance }: BlobSource,
  store: BlobStore,
  call: Call,
): Promise<Answer[]> {
  const wrongBytes = (reason: string): StatusError => dataLoss(`${name} sent wrong bytes: ${reason}`);

  async function keepSlowly(digest: Digest, bytes: Uint8Array): Promise<Answer> {
    if (bytes.length !== digest.sizeBytes || digest.fn.hash(bytes) !== digest.hash)
      return wrongBytes(`they do not have the digest ${digest.toString()}`);
    const writer = await createWriterSoon(store, digest, call.signal).catch(() => undefined);
    try {
      await writer?.append(bytes);
      await writer?.commit();
      provenance.add(digest);
    } catch {
      // The bytes are right, and the caller can have them without the store.
    } finally {
      writer?.discard();
    }
    return bytes;
  }

  function keep(digest: Digest, answer: Answer | undefined): Answer | Promise<Answer> {
    if (!(answer instanceof Uint8Array)) return answer ?? internal('left out of the answer to a batch');
    try {
      if (!store.putSoon(digest, answer)) return keepSlowly(digest, answer);
    } catch (cause) {
      return hasCode(cause, Code.INVALID_ARGUMENT) ? wrongBytes(cause.message) : StatusError.from(cause);
    }
    provenance.add(digest);
    return answer;
  }

  const answers = await from.readBatch(digests, call);
  return Promise.all(digests.map(async (digest, index) => keep(digest, answers[index])));
}
