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
    /** Told when the upstream turns out to lack a blob that it was seen to have. */
    private readonly onLoss: () => Promise<void>,
  ) {}

  isKnown(digest: Digest): boolean {
    return digest.isEmpty || this.existence.has(this.scope, digest);
  }

  knownUntilMs(digest: Digest): number {
    return this.existence.knownUntilMs(this.scope, digest);
  }

  lastLossAtMs(): number {
    return this.existence.lostAtMs(this.scope);
  }

  /** For blobs that the cluster says it has just stored. */
  remember(digests: readonly Digest[]): void {
    for (const digest of digests) this.existence.add(this.scope, digest, this.clock.nowMs());
  }

  /**
   * The cluster lacks these. If it was seen to have one, it may have been emptied. A sighting after
   * `askedAtMs` is an upload that overtook the question, and no loss.
   */
  async forget(digests: readonly Digest[], askedAtMs = Infinity): Promise<void> {
    const lost = digests.filter((digest) => this.existence.wasSeen(this.scope, digest, askedAtMs));
    for (const digest of lost) this.existence.delete(this.scope, digest);
    if (lost.length > 0) await this.distrustAll();
  }

  /** Holds at once, and resolves when it would survive a crash. The tables log a failure to save. */
  async distrustAll(): Promise<void> {
    await Promise.allSettled([this.existence.distrustAll(this.scope), this.onLoss()]);
  }

  async *read(digest: Digest, range: ByteRange, call: Call): AsyncIterable<Uint8Array> {
    const askedAtMs = this.clock.nowMs();
    try {
      yield* this.inner.read(digest, range, call);
    } catch (error) {
      if (hasCode(error, Code.NOT_FOUND)) await this.forget([digest], askedAtMs);
      throw error;
    }
    this.existence.add(this.scope, digest, askedAtMs);
  }

  async readBatch(digests: readonly Digest[], call: Call): Promise<(Uint8Array | StatusError)[]> {
    const askedAtMs = this.clock.nowMs();
    const answers = await this.inner.readBatch(digests, call);
    const missing: Digest[] = [];
    for (const [index, digest] of digests.entries()) {
      const answer = answers[index];
      if (!(answer instanceof StatusError)) this.existence.add(this.scope, digest, askedAtMs);
      else if (answer.code === Code.NOT_FOUND) missing.push(digest);
    }
    await this.forget(missing, askedAtMs);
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
    const missing = await this.recheck(unknown, call);
    if (missing.length === 0 || unknown.length === digests.length) return missing;
    // If that revealed a loss, the cached part of the answer is void too.
    const asked = new Set(unknown);
    const doubted = digests.filter((digest) => !asked.has(digest) && !this.isKnown(digest));
    return [...missing, ...(await this.recheck(doubted, call))];
  }

  /** Which blobs are missing, whatever is cached. */
  async recheck(digests: readonly Digest[], call: Call): Promise<Digest[]> {
    const asked = digests.filter((digest) => !digest.isEmpty);
    if (asked.length === 0) return [];
    const askedAtMs = this.clock.nowMs();
    const missing = await this.inner.findMissing(asked, call);
    const missingKeys = new Set(missing.map((digest) => digest.key));
    for (const digest of asked) {
      if (!missingKeys.has(digest.key)) this.existence.add(this.scope, digest, askedAtMs);
    }
    await this.forget(missing, askedAtMs);
    return missing;
  }
}
