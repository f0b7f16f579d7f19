import type { StatusError } from '../../base/status-error.js';
import { type BlobAccess, type ByteRange, WHOLE_BLOB } from '../../reapi/blob-access.js';
import type { Call } from '../../reapi/call.js';
import type { Digest } from '../../reapi/digest.js';
import { CHUNK_BYTES, answerOf, endOf, gather } from '../blob-chunks.js';
import type { ChunkIndex } from './chunk-index.js';

type Reads = Pick<BlobAccess, 'read' | 'readBatch'>;

/** Reads a chunk from the stored blob that it lies in, and all else from `inner`. */
export class ChunkReads implements Reads {
  constructor(
    private readonly inner: Reads,
    private readonly index: ChunkIndex,
  ) {}

  read(digest: Digest, range: ByteRange, call: Call): AsyncIterable<Uint8Array> {
    return this.index.has(digest)
      ? this.readChunk(digest, range, call)
      : this.inner.read(digest, range, call);
  }

  async readBatch(digests: readonly Digest[], call: Call): Promise<(Uint8Array | StatusError)[]> {
    const chunks = new Set(digests.filter((digest) => this.index.has(digest)));
    if (chunks.size === 0) return this.inner.readBatch(digests, call);
    const others = digests.filter((digest) => !chunks.has(digest));
    const otherAnswers = await this.inner.readBatch(others, call);
    const answers = new Map(others.map((digest, position) => [digest, otherAnswers[position]]));
    for (const chunk of chunks) {
      call.signal.throwIfAborted();
      answers.set(chunk, await answerOf(gather(chunk, this.readChunk(chunk, WHOLE_BLOB, call))));
    }
    return digests.map((digest) => answers.get(digest) as Uint8Array | StatusError);
  }

  private async *readChunk(digest: Digest, range: ByteRange, call: Call): AsyncIterable<Uint8Array> {
    const end = endOf(digest, range);
    const bytes = await this.index.read(digest);
    if (!bytes) {
      yield* this.inner.read(digest, range, call);
      return;
    }
    for (let start = range.offset; start < end; start += CHUNK_BYTES) {
      yield bytes.subarray(start, Math.min(end, start + CHUNK_BYTES));
    }
  }
}
