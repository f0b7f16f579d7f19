import { StatusError } from '../base/status-error.js';
import type { Blob, BlobAccess, ByteRange } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';

/** A blob, or a batch, that is on its way or waits for its turn. */
export interface Transfer {
  readonly isUpload: boolean;
  readonly digests: readonly Digest[];
  /** By `performance.now`. */
  readonly startMs: number;
  doneBytes: number;
}

/** The blobs that pass between one cluster and this machine. Bytes are counted uncompressed. */
export class Transfers {
  downloadedBytes = 0;
  uploadedBytes = 0;
  /** Oldest first. There is one for each call in flight, so the limits on calls bound them. */
  readonly running = new Set<Transfer>();

  /** `blobs`, with all that it moves counted here. */
  metering(blobs: BlobAccess): BlobAccess {
    return {
      read: (digest, range, call) => this.read(blobs, digest, range, call),
      readBatch: (digests, call) => this.readBatch(blobs, digests, call),
      write: (digest, chunks, call) => this.write(blobs, digest, chunks, call),
      writeBatch: (batch, call) => this.writeBatch(blobs, batch, call),
      findMissing: (digests, call) => blobs.findMissing(digests, call),
    };
  }

  private async *read(
    blobs: BlobAccess,
    digest: Digest,
    range: ByteRange,
    call: Call,
  ): AsyncIterable<Uint8Array> {
    const transfer = this.begin(false, [digest], range.offset);
    try {
      for await (const chunk of blobs.read(digest, range, call)) {
        transfer.doneBytes += chunk.length;
        this.downloadedBytes += chunk.length;
        yield chunk;
      }
    } finally {
      this.running.delete(transfer);
    }
  }

  private async readBatch(
    blobs: BlobAccess,
    digests: readonly Digest[],
    call: Call,
  ): Promise<(Uint8Array | StatusError)[]> {
    const transfer = this.begin(false, digests);
    try {
      const answers = await blobs.readBatch(digests, call);
      for (const answer of answers)
        if (!(answer instanceof StatusError)) this.downloadedBytes += answer.length;
      return answers;
    } finally {
      this.running.delete(transfer);
    }
  }

  private async write(
    blobs: BlobAccess,
    digest: Digest,
    chunks: AsyncIterable<Uint8Array>,
    call: Call,
  ): Promise<void> {
    const transfer = this.begin(true, [digest]);
    try {
      await blobs.write(digest, this.sending(transfer, chunks), call);
    } finally {
      this.running.delete(transfer);
    }
  }

  /** No generator, whose `return` would wait behind a pending `next`, and be lost before the first. */
  private sending(transfer: Transfer, chunks: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
    const count = (next: IteratorResult<Uint8Array>): IteratorResult<Uint8Array> => {
      const sizeBytes = next.done ? 0 : next.value.length;
      transfer.doneBytes += sizeBytes;
      this.uploadedBytes += sizeBytes;
      return next;
    };
    return {
      [Symbol.asyncIterator]: () => {
        const inner = chunks[Symbol.asyncIterator]();
        return { next: () => inner.next().then(count), return: inner.return?.bind(inner) };
      },
    };
  }

  private async writeBatch(
    blobs: BlobAccess,
    batch: readonly Blob[],
    call: Call,
  ): Promise<(StatusError | undefined)[]> {
    const digests = batch.map(({ digest }) => digest);
    const transfer = this.begin(true, digests);
    try {
      const failures = await blobs.writeBatch(batch, call);
      for (const [index, { sizeBytes }] of digests.entries())
        if (!failures[index]) this.uploadedBytes += sizeBytes;
      return failures;
    } finally {
      this.running.delete(transfer);
    }
  }

  private begin(isUpload: boolean, digests: readonly Digest[], doneBytes = 0): Transfer {
    const transfer = { isUpload, digests, startMs: performance.now(), doneBytes };
    if (digests.length > 0) this.running.add(transfer);
    return transfer;
  }
}
