import { Code, StatusError, failedPrecondition, hasCode, notFound } from '../base/status-error.js';
import type { Blob } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { re } from '../reapi/messages.js';
import type { BlobStore, OpenBlob } from '../store/blob-store.js';
import { CHUNK_BYTES, answerOf, bytesOf } from './blob-chunks.js';
import type { ExistenceCachingBlobs } from './existence-caching-blobs.js';
import { LocalBlobs } from './local-blobs.js';
import type { Provenance } from './provenance.js';
import { resultBlobs } from './result-blobs.js';
import type { RouteBlobs, RouteResults } from './route.js';
import type { UploadPacer } from './upload-pacer.js';

/** One instance of a cluster, with no queue in the way. */
export interface UploadTarget {
  readonly remote: ExistenceCachingBlobs;
  /** Read through the store. */
  readonly blobs: RouteBlobs;
  readonly results: RouteResults;
  readonly provenance: Provenance;
  /** Drops this machine's own copy of a result. */
  forgetKept(action: Digest): void;
}

/** Makes one attempt at an upload. */
export class UploadSender {
  sentBytes = 0;
  /** Counts no byte of a stream twice, so that a slow upload can be told from one that keeps failing. */
  streamedBytes = 0;
  private readonly furthest = new WeakMap<Digest, number>();
  private readonly local: LocalBlobs;

  constructor(
    store: BlobStore,
    private readonly pacer: UploadPacer,
  ) {
    this.local = new LocalBlobs(store);
  }

  /** Sends those that the cluster lacks: one blob of any size, or many small ones. One answer for each. */
  async sendBlobs(
    target: UploadTarget,
    digests: readonly Digest[],
    call: Call,
  ): Promise<(StatusError | undefined)[]> {
    const missing = await target.remote.findMissing(digests, call);
    const [first] = missing;
    const failures = new Map<string, StatusError | undefined>();
    if (first && missing.length === 1 && first.sizeBytes > this.pacer.pieceBytes) {
      await this.stream(target, first, call);
    } else if (first) {
      const blobs: Blob[] = [];
      for (const digest of missing) {
        const bytes = await answerOf(this.local.readWhole(digest));
        if (bytes instanceof StatusError) failures.set(digest.key, bytes);
        else blobs.push({ digest, bytes });
      }
      const sizeBytes = blobs.reduce((sum, { bytes }) => sum + bytes.length, 0);
      await this.pacer.take(sizeBytes, () => target.remote.recheck([first], call), call.signal);
      const answers = await target.remote.writeBatch(blobs, call);
      blobs.forEach(({ digest }, index) => failures.set(digest.key, answers[index]));
      this.sentBytes += sizeBytes;
    }
    for (const digest of digests) if (!failures.get(digest.key)) target.provenance.add(digest);
    return digests.map(({ key }) => failures.get(key));
  }

  /** The cluster gets a result only once it has every blob. `deliver` sends those that are queued. */
  async sendResult(
    target: UploadTarget,
    action: Digest,
    request: re.UpdateActionResultRequest,
    blobs: { deliver(digests: Digest[]): Promise<void>; failureOf(digest: Digest): string | undefined },
    call: Call,
  ): Promise<void> {
    const needed = await resultBlobs(target.blobs, action.fn, request.actionResult ?? {}, call);
    if (!needed) throw notFound('it names a Tree or Directory that is gone or malformed');
    await blobs.deliver(needed);
    const missing = await target.remote.findMissing(needed, call);
    const restored = new Set((await target.blobs.repair(missing, call)).map(({ key }) => key));
    const lacking = missing.find(({ key }) => !restored.has(key));
    if (lacking) {
      const cause = blobs.failureOf(lacking) ?? 'the cluster lacks it';
      throw failedPrecondition(`it names blob ${lacking.toString()}: ${cause}`);
    }
    await target.results.update(action, request, call);
  }

  private async stream(target: UploadTarget, digest: Digest, call: Call): Promise<void> {
    const blob = await this.local.open(digest);
    try {
      await target.remote.write(digest, this.piecesOf(blob, target, call), call);
    } catch (error) {
      if (!hasCode(error, Code.ALREADY_EXISTS)) throw error;
    } finally {
      blob.close();
    }
  }

  private async *piecesOf(blob: OpenBlob, { remote }: UploadTarget, call: Call): AsyncIterable<Uint8Array> {
    for (let start = 0; start < blob.digest.sizeBytes;) {
      const end = Math.min(blob.digest.sizeBytes, start + Math.min(CHUNK_BYTES, this.pacer.pieceBytes));
      await this.pacer.take(end - start, () => remote.recheck([blob.digest], call), call.signal);
      yield await bytesOf(blob, start, end);
      this.sentBytes += end - start;
      const furthest = this.furthest.get(blob.digest) ?? 0;
      this.streamedBytes += Math.max(0, end - furthest);
      this.furthest.set(blob.digest, Math.max(end, furthest));
      start = end;
    }
  }
}
