import type { Digest } from '../reapi/digest.js';
import type { BlobStore, BlobWriter } from '../store/blob-store.js';

const MAX_WAIT_MS = 10_000;

/**
 * Gives nothing if other writes keep the room for too long. They may be slow, or be waiting for the very slot
 * upstream that our caller occupies.
 */
export async function createWriterSoon(
  store: BlobStore,
  digest: Digest,
  signal: AbortSignal,
): Promise<BlobWriter | undefined> {
  signal.throwIfAborted();
  const wait = new AbortController();
  const stop = (): void => wait.abort();
  const timer = setTimeout(stop, MAX_WAIT_MS);
  signal.addEventListener('abort', stop);
  try {
    return await store.createWriter(digest, wait.signal);
  } catch (error) {
    signal.throwIfAborted();
    if (wait.signal.aborted) return undefined;
    throw error;
  } finally {
    clearTimeout(timer);
    signal.removeEventListener('abort', stop);
  }
}
