import { Readable } from 'node:stream';
import { Code, StatusError, dataLoss, hasCode } from '../base/status-error.js';
import { type Blob, type BlobAccess, type ByteRange, WHOLE_BLOB } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { DigestFunction } from '../reapi/digest-function.js';
import type { Digest } from '../reapi/digest.js';
import { Batcher } from './batcher.js';

/** A blob up to this size is cheaper in a batch than on a stream of its own. */
export const SMALL_BLOB_BYTES = 256 * 1024;
/** Well under the 4 MiB that servers accept in a message. */
const MAX_BATCH_BYTES = 3 * 1024 * 1024;
/** A blob's digest, and its status with a message. */
const BLOB_FRAMING_BYTES = 512;
const DIGEST_FRAMING_BYTES = 20;

interface Batchers {
  readonly reads: Batcher<Digest, Uint8Array | StatusError>;
  readonly writes: Batcher<Blob, StatusError | undefined>;
  readonly checks: Batcher<Digest, boolean>;
}

/** Joins small requests into batches that the cluster accepts, and streams the blobs that fit in none. */
export class BatchingBlobs implements BlobAccess {
  private readonly batchers = new Map<DigestFunction, Batchers>();
  private maxBatchBytes = MAX_BATCH_BYTES;

  constructor(
    private readonly inner: BlobAccess,
    /** The cluster's own limit, where 0 means none. */
    private readonly batchLimitBytes: (call: Call) => Promise<number>,
    private readonly identityOf: (call: Call) => string,
  ) {}

  async *read(digest: Digest, range: ByteRange, call: Call): AsyncIterable<Uint8Array> {
    const isWhole = range.offset === 0 && range.limit === undefined;
    if (!isWhole || digest.sizeBytes > SMALL_BLOB_BYTES) {
      yield* this.inner.read(digest, range, call);
      return;
    }
    for (const answer of await this.readBatch([digest], call)) {
      if (answer instanceof StatusError) throw answer;
      yield answer;
    }
  }

  readBatch(digests: readonly Digest[], call: Call): Promise<(Uint8Array | StatusError)[]> {
    return this.batchOrStream(digests, call, {
      digestOf: (digest) => digest,
      batcher: (batchers) => batchers.reads,
      stream: (digest) => this.readByStream(digest, call),
    });
  }

  write(digest: Digest, chunks: AsyncIterable<Uint8Array>, call: Call): Promise<void> {
    return this.inner.write(digest, chunks, call);
  }

  writeBatch(blobs: readonly Blob[], call: Call): Promise<(StatusError | undefined)[]> {
    return this.batchOrStream(blobs, call, {
      digestOf: (blob) => blob.digest,
      batcher: (batchers) => batchers.writes,
      stream: ({ digest, bytes }) =>
        this.inner.write(digest, Readable.from([bytes]), call).then(() => undefined),
    });
  }

  async findMissing(digests: readonly Digest[], call: Call): Promise<Digest[]> {
    if (!digests[0]) return [];
    const isMissing = await this.batchersFor(digests[0].fn).checks.submit(digests, call);
    return digests.filter((_, index) => isMissing[index]);
  }

  private async batchOrStream<Item, Answer>(
    items: readonly Item[],
    call: Call,
    how: {
      digestOf(item: Item): Digest;
      batcher(batchers: Batchers): Batcher<Item, Answer | StatusError>;
      stream(item: Item): Promise<Answer>;
    },
  ): Promise<(Answer | StatusError)[]> {
    if (!items[0]) return [];
    const limitBytes = await this.batchLimitBytes(call);
    this.maxBatchBytes = limitBytes > 0 ? Math.min(limitBytes, MAX_BATCH_BYTES) : MAX_BATCH_BYTES;
    const fitting = items.filter((item) => batchBytesOf(how.digestOf(item)) <= this.maxBatchBytes);
    const batched = new Map<Item, Answer | StatusError>();
    try {
      const answers = await how.batcher(this.batchersFor(how.digestOf(items[0]).fn)).submit(fitting, call);
      fitting.forEach((item, index) => batched.set(item, answers[index] as Answer | StatusError));
    } catch (error) {
      // Some servers have streams only.
      if (!hasCode(error, Code.UNIMPLEMENTED)) throw error;
    }
    const answerFor = async (item: Item): Promise<Answer | StatusError> =>
      batched.has(item)
        ? (batched.get(item) as Answer)
        : how.stream(item).catch((cause) => StatusError.from(cause));
    return Promise.all(items.map(answerFor));
  }

  private async readByStream(digest: Digest, call: Call): Promise<Uint8Array> {
    const chunks: Uint8Array[] = [];
    let receivedBytes = 0;
    for await (const chunk of this.inner.read(digest, WHOLE_BLOB, call)) {
      receivedBytes += chunk.length;
      if (receivedBytes > digest.sizeBytes)
        throw dataLoss(`received too many bytes for ${digest.toString()}`);
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  }

  private batchersFor(fn: DigestFunction): Batchers {
    const known = this.batchers.get(fn);
    if (known) return known;
    const maxBytes = (): number => this.maxBatchBytes;
    const batchers: Batchers = {
      reads: new Batcher({
        identityOf: this.identityOf,
        maxBytes,
        bytesOf: batchBytesOf,
        send: (digests, call) => this.inner.readBatch(digests, call),
      }),
      writes: new Batcher({
        identityOf: this.identityOf,
        maxBytes,
        bytesOf: (blob) => batchBytesOf(blob.digest),
        send: (blobs, call) => this.inner.writeBatch(blobs, call),
      }),
      checks: new Batcher({
        identityOf: this.identityOf,
        maxBytes: () => MAX_BATCH_BYTES,
        bytesOf: (digest) => digest.hash.length + DIGEST_FRAMING_BYTES,
        send: async (digests, call) => {
          const missing = new Set((await this.inner.findMissing(digests, call)).map((digest) => digest.key));
          return digests.map((digest) => missing.has(digest.key));
        },
      }),
    };
    this.batchers.set(fn, batchers);
    return batchers;
  }
}

function batchBytesOf(digest: Digest): number {
  return digest.sizeBytes + BLOB_FRAMING_BYTES;
}
