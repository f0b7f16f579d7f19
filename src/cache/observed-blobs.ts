import { StatusError } from '../base/status-error.js';
import type { Blob, ByteRange } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { OpenBlob } from '../store/blob-store.js';
import { Asked } from './asked.js';
import type { Route, RouteBlobs } from './route.js';

/** Reports the reads, writes and existence checks of a client. `inner` is asked each time, since a reload changes its blobs. */
export class ObservedBlobs implements RouteBlobs {
  constructor(
    private readonly observed: Route,
    private readonly inner: Route,
  ) {}

  read(digest: Digest, range: ByteRange, call: Call): AsyncIterable<Uint8Array> {
    const asked = new Asked(this.observed, call, 'cas', 'get');
    return asked.sending(this.inner.blobs.read(digest, range, asked.call));
  }

  async readBatch(digests: readonly Digest[], call: Call): Promise<(Uint8Array | StatusError)[]> {
    const asked = new Asked(this.observed, call, 'cas', 'get');
    const answers = await unlessFailed(asked, digests, () => this.inner.blobs.readBatch(digests, asked.call));
    asked.endEach(digests, (_, index) =>
      answers[index] instanceof StatusError ? asked.statusOf(answers[index]) : 'hit',
    );
    return answers;
  }

  async write(digest: Digest, chunks: AsyncIterable<Uint8Array>, call: Call): Promise<void> {
    const asked = new Asked(this.observed, call, 'cas', 'put');
    const latest = {
      ...asked.call,
      // Those of a resumed write change with each call that feeds it.
      get headers() {
        return call.headers;
      },
    };
    try {
      await this.inner.blobs.write(digest, chunks, latest);
    } catch (error) {
      asked.fail(error);
      throw error;
    }
    asked.end('ok', digest.sizeBytes);
  }

  async writeBatch(blobs: readonly Blob[], call: Call): Promise<(StatusError | undefined)[]> {
    const asked = new Asked(this.observed, call, 'cas', 'put');
    const digests = blobs.map(({ digest }) => digest);
    const failures = await unlessFailed(asked, digests, () => this.inner.blobs.writeBatch(blobs, asked.call));
    asked.endEach(digests, (_, index) => (failures[index] ? 'error' : 'ok'));
    return failures;
  }

  async findMissing(digests: readonly Digest[], call: Call): Promise<Digest[]> {
    const asked = new Asked(this.observed, call, 'cas', 'contains');
    const missing = await unlessFailed(asked, digests, () => {
      const { blobs } = this.inner;
      return blobs.findUnreadable?.(digests) ?? blobs.findMissing(digests, asked.call);
    });
    const missingKeys = new Set(missing.map(({ key }) => key));
    asked.endEach(digests, ({ key }) => (missingKeys.has(key) ? 'miss' : 'hit'));
    return missing;
  }

  open(digest: Digest, call: Call): Promise<OpenBlob> {
    return this.inner.blobs.open(digest, call);
  }

  isKnownUpstream(digest: Digest): boolean {
    return this.inner.blobs.isKnownUpstream(digest);
  }

  findMissingUpstream(digests: readonly Digest[], call: Call): Promise<Digest[]> {
    return this.inner.blobs.findMissingUpstream(digests, call);
  }

  repair(digests: readonly Digest[], call: Call): Promise<Digest[]> {
    return this.inner.blobs.repair(digests, call);
  }
}

async function unlessFailed<T>(asked: Asked, digests: readonly Digest[], work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    asked.endEach(digests, () => 'error');
    throw error;
  }
}
