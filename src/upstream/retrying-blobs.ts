import type { Clock } from '../base/clock.js';
import { StatusError } from '../base/status-error.js';
import type { Blob, BlobAccess, ByteRange } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { retry } from './retry.js';

/** Retries transient failures: a read from where it broke off, and of a batch only the blobs that failed. */
export class RetryingBlobs implements BlobAccess {
  constructor(
    private readonly inner: BlobAccess,
    private readonly clock: Clock,
  ) {}

  async *read(digest: Digest, range: ByteRange, call: Call): AsyncIterable<Uint8Array> {
    const end = Math.min(digest.sizeBytes, range.offset + (range.limit ?? Infinity));
    let offset = range.offset;
    const start = async (): Promise<[AsyncIterator<Uint8Array>, IteratorResult<Uint8Array>]> => {
      const rest = range.limit === undefined ? { offset } : { offset, limit: end - offset };
      const chunks = this.inner.read(digest, rest, call)[Symbol.asyncIterator]();
      return [chunks, await chunks.next()];
    };
    // Each round gains at least one chunk, and so earns a fresh set of retries.
    for (;;) {
      const [chunks, first] = await retry(start, call, this.clock);
      try {
        for (let next = first; !next.done; next = await chunks.next()) {
          offset += next.value.length;
          yield next.value;
        }
        return;
      } catch (cause) {
        if (call.signal.aborted || !StatusError.from(cause).isTransient) throw cause;
        if (offset >= end) return;
      } finally {
        await chunks.return?.();
      }
    }
  }

  readBatch(digests: readonly Digest[], call: Call): Promise<(Uint8Array | StatusError)[]> {
    return this.retryEach(digests, (some) => this.inner.readBatch(some, call), call);
  }

  write(digest: Digest, chunks: AsyncIterable<Uint8Array>, call: Call): Promise<void> {
    return this.inner.write(digest, chunks, call);
  }

  writeBatch(blobs: readonly Blob[], call: Call): Promise<(StatusError | undefined)[]> {
    return this.retryEach(blobs, (some) => this.inner.writeBatch(some, call), call);
  }

  findMissing(digests: readonly Digest[], call: Call): Promise<Digest[]> {
    return retry(() => this.inner.findMissing(digests, call), call, this.clock);
  }

  private async retryEach<Item, Answer>(
    items: readonly Item[],
    send: (items: Item[]) => Promise<(Answer | StatusError)[]>,
    call: Call,
  ): Promise<(Answer | StatusError)[]> {
    const answers: (Answer | StatusError)[] = [];
    let open = items.map((item, index) => ({ item, index }));
    let itemFailure: StatusError | undefined;
    const attempt = async (): Promise<void> => {
      const round = await send(open.map(({ item }) => item));
      open = open.filter(({ index }, position) => {
        const answer = round[position] as Answer | StatusError;
        answers[index] = answer;
        if (!(answer instanceof StatusError && answer.isTransient)) return false;
        itemFailure = answer;
        return true;
      });
      if (open.length > 0) throw StatusError.from(itemFailure);
    };
    try {
      await retry(attempt, call, this.clock);
    } catch (error) {
      if (error !== itemFailure) throw error;
    }
    return answers;
  }
}
