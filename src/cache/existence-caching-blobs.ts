import type { Clock } from '../base/clock.js';
import { Code, StatusError, hasCode } from '../base/status-error.js';
import type { Blob, BlobAccess, ByteRange } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { ExistenceCache } from './existence-cache.js';
import type { RowScope } from './row-scope.js';

/** Learns from all traffic with an upstream which blobs it has, and asks it only about the rest. */
export class ExistenceCachingBlobs implements BlobAccess {
  constructor(
    private readonly inner: BlobAccess,
    private readonly existence: ExistenceCache,
    private readonly scope: RowScope,
    private readonly clock: Clock,
    /** Told when the upstream turns out to lack a blob that someone needed. */
    private readonly onLoss: () => void,
  ) {}

  isKnown(digest: Digest): boolean {
    return digest.isEmpty || this.existence.has(this.scope, digest);
  }

  forget(digest: Digest): void {
    this.existence.delete(this.scope, digest);
    this.onLoss();
  }

  async *read(digest: Digest, range: ByteRange, call: Call): AsyncIterable<Uint8Array> {
    const askedAtMs = this.clock.nowMs();
    try {
      yield* this.inner.read(digest, range, call);
    } catch (error) {
      if (hasCode(error, Code.NOT_FOUND)) this.forget(digest);
      throw error;
    }
    this.existence.add(this.scope, digest, askedAtMs);
  }

  async readBatch(digests: readonly Digest[], call: Call): Promise<(Uint8Array | StatusError)[]> {
    const askedAtMs = this.clock.nowMs();
    const answers = await this.inner.readBatch(digests, call);
    for (const [index, digest] of digests.entries()) {
      const answer = answers[index];
      if (!(answer instanceof StatusError)) this.existence.add(this.scope, digest, askedAtMs);
      else if (answer.code === Code.NOT_FOUND) this.forget(digest);
    }
    return answers;
  }

  async write(digest: Digest, chunks: AsyncIterable<Uint8Array>, call: Call): Promise<void> {
    await this.inner.write(digest, chunks, call);
    this.existence.add(this.scope, digest, this.clock.nowMs());
  }

  async writeBatch(blobs: readonly Blob[], call: Call): Promise<(StatusError | undefined)[]> {
    const failures = await this.inner.writeBatch(blobs, call);
    for (const [index, { digest }] of blobs.entries()) {
      if (!failures[index]) this.existence.add(this.scope, digest, this.clock.nowMs());
    }
    return failures;
  }

  async findMissing(digests: readonly Digest[], call: Call): Promise<Digest[]> {
    const unknown = digests.filter((digest) => !this.isKnown(digest));
    if (unknown.length === 0) return [];
    const askedAtMs = this.clock.nowMs();
    const missing = await this.inner.findMissing(unknown, call);
    const missingKeys = new Set(missing.map((digest) => digest.key));
    for (const digest of unknown) {
      if (!missingKeys.has(digest.key)) this.existence.add(this.scope, digest, askedAtMs);
    }
    return missing;
  }
}
