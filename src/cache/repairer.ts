import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { StatusError } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { BlobStore } from '../store/blob-store.js';
import { SMALL_BLOB_BYTES } from '../upstream/batching-blobs.js';
import { retry } from '../upstream/retry.js';
import { answerOf, chunksOf } from './blob-chunks.js';
import type { ExistenceCachingBlobs } from './existence-caching-blobs.js';
import { LocalBlobs } from './local-blobs.js';
import type { Provenance } from './provenance.js';
import { takeBatch } from './walk-directories.js';

const STREAMS_IN_FLIGHT = 4;

/** Puts back, from the store, what a cluster has lost. */
export class Repairer {
  private readonly local: LocalBlobs;

  constructor(
    private readonly remote: ExistenceCachingBlobs,
    private readonly provenance: Provenance,
    private readonly parts: { readonly store: BlobStore; readonly clock: Clock; readonly log: Log },
  ) {
    this.local = new LocalBlobs(parts.store);
  }

  /** Gives those of the blobs that the cluster has afterwards. */
  async repair(digests: readonly Digest[], call: Call): Promise<Digest[]> {
    const lost = await this.putBack(await this.remote.recheck(digests, call), call);
    const lostKeys = new Set(lost.map(({ key }) => key));
    return digests.filter(({ key }) => !lostKeys.has(key));
  }

  /** Sends blobs that the cluster is known to lack, and gives those that it still lacks. */
  async putBack(missing: readonly Digest[], call: Call): Promise<Digest[]> {
    const distinct = [...new Map(missing.map((digest) => [digest.key, digest])).values()];
    const held = distinct.filter((digest) => this.provenance.has(digest) && this.parts.store.has(digest));
    const small = held.filter((digest) => digest.sizeBytes <= SMALL_BLOB_BYTES);
    const large = held.filter((digest) => digest.sizeBytes > SMALL_BLOB_BYTES);
    const sent = new Set<string>();
    let failure: StatusError | undefined;
    const note = (digest: Digest, refusal: StatusError | undefined): void => {
      if (refusal) failure = refusal;
      else sent.add(digest.key);
    };
    const sendSmall = async (): Promise<void> => {
      while (small.length > 0 && !call.signal.aborted) await this.sendBatch(takeBatch(small), note, call);
    };
    const sendLarge = async (): Promise<void> => {
      for (let digest = large.pop(); digest && !call.signal.aborted; digest = large.pop()) {
        note(digest, await answerOf(this.sendStream(digest, call)));
      }
    };
    await Promise.all([
      sendSmall().catch((cause: unknown) => (failure = StatusError.from(cause))),
      ...Array.from({ length: STREAMS_IN_FLIGHT }, sendLarge),
    ]);
    call.signal.throwIfAborted();
    if (sent.size > 0) this.parts.log.info({ blobs: sent.size }, 'put back blobs that a cluster had lost');
    if (failure) this.parts.log.warn({ cause: failure.message }, 'could not put back a lost blob');
    return distinct.filter(({ key }) => !sent.has(key));
  }

  private async sendBatch(
    digests: readonly Digest[],
    note: (digest: Digest, refusal: StatusError | undefined) => void,
    call: Call,
  ): Promise<void> {
    const contents = await this.local.readBatch(digests);
    const blobs = digests.flatMap((digest, index) => {
      const bytes = contents[index];
      return bytes instanceof Uint8Array ? [{ digest, bytes }] : [];
    });
    const refusals = await this.remote.writeBatch(blobs, call);
    blobs.forEach(({ digest }, index) => note(digest, refusals[index]));
  }

  private async sendStream(digest: Digest, call: Call): Promise<undefined> {
    const blob = await this.local.open(digest);
    try {
      await retry(() => this.remote.write(digest, chunksOf(blob), call), call, this.parts.clock);
    } finally {
      blob.close();
    }
  }
}
