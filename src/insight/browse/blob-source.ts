import { untilAborted } from '../../base/clock.js';
import { Code, hasCode, notFound, resourceExhausted } from '../../base/status-error.js';
import { gather } from '../../cache/blob-chunks.js';
import type { Routes } from '../../cache/route.js';
import type { ByteRange } from '../../reapi/blob-access.js';
import type { Call } from '../../reapi/call.js';
import { asBuffer, type re } from '../../reapi/messages.js';
import type { BlobStore } from '../../store/blob-store.js';
import { formatBytes } from '../quantities.js';
import type { BlobRef } from './blob-ref.js';

/** No part of a blob is read until its hash is checked, so a look at any of it downloads it all. */
const MAX_DOWNLOAD_BYTES = 16 * 1024 * 1024;
/** A message is parsed in one turn of the event loop, which also serves the mount. */
const MAX_MESSAGE_BYTES = 16 * 1024 * 1024;

/** Reads for someone who is only looking: never much, and never past the end of the call. */
export class BlobSource {
  constructor(
    private readonly routes: Pick<Routes, 'byKey'>,
    private readonly store: Pick<BlobStore, 'contains'>,
  ) {}

  /** Whether `range` would have to download more than a look is worth. */
  isTooFar({ digest }: BlobRef): boolean {
    return digest.sizeBytes > MAX_DOWNLOAD_BYTES && !this.store.contains(digest);
  }

  async range(blob: BlobRef, range: Required<ByteRange>, call: Call): Promise<Buffer> {
    const { routeKey, digest } = blob;
    if (digest.isEmpty) return Buffer.alloc(0);
    if (this.isTooFar(blob)) {
      const size = formatBytes(digest.sizeBytes);
      throw resourceExhausted(`the blob has ${size} and is not on this machine, so it was not downloaded`);
    }
    const route = this.routes.byKey(routeKey);
    try {
      return asBuffer(await untilAborted(gather(digest, route.blobs.read(digest, range, call)), call.signal));
    } catch (cause) {
      if (!hasCode(cause, Code.NOT_FOUND)) throw cause;
      const where = route.cluster === undefined ? 'not in the cache' : 'neither here nor on the cluster';
      throw notFound(`the blob is ${where}: it has been evicted, or was never uploaded`, { cause });
    }
  }

  async message(blob: BlobRef, call: Call): Promise<Buffer> {
    const { sizeBytes } = blob.digest;
    if (sizeBytes <= MAX_MESSAGE_BYTES) return this.range(blob, { offset: 0, limit: sizeBytes }, call);
    throw resourceExhausted(`at ${formatBytes(sizeBytes)}, the message is too large to show here`);
  }

  /** What the action cache says now. */
  async result({ routeKey, digest }: BlobRef, call: Call): Promise<re.ActionResult | undefined> {
    return untilAborted(this.routes.byKey(routeKey).results.get(digest, call), call.signal);
  }
}
