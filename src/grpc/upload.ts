import { Code, hasCode, invalidArgument, quote } from '../base/status-error.js';
import type { WritePart } from '../cache/resumable-writes.js';
import type { bytestream } from '../reapi/messages.js';
import { type WriteName, parseWriteName } from '../reapi/resource-name.js';
import { Zstd } from '../reapi/zstd.js';

type Requests = AsyncIterator<bytestream.WriteRequest, unknown>;

/** The requests of one ByteStream Write, held to the protocol's rules. */
export class Upload implements WritePart {
  readonly name: WriteName;
  /** In plain bytes, whatever the compressor. */
  readonly offset: number;
  /** Whether its first request holds the whole blob. */
  readonly isSingle: boolean;
  isSpoilt = false;
  private readonly zstd: Zstd | undefined;
  /** The first offset plus the bytes as they were sent, compressed or not. */
  private nextOffset: number;
  private isFinished = false;
  private hasEnded = false;

  constructor(
    private readonly first: bytestream.WriteRequest,
    private readonly rest: Requests,
  ) {
    this.name = parseWriteName(first.resourceName);
    this.zstd = this.name.compressor === 'identity' ? undefined : Zstd.named(this.name.compressor);
    this.offset = this.nextOffset = first.writeOffset;
    this.isSingle = first.finishWrite && this.offset === 0;
    if (this.offset < 0 || this.offset > this.name.digest.sizeBytes) {
      throw this.broken(`has write_offset ${this.offset}, which is outside it`);
    }
    this.accept(first);
  }

  /** The answer once the route has the blob. Clients check it against what they sent, unless it is -1. */
  get committedSize(): number {
    if (!this.zstd) return this.name.digest.sizeBytes;
    return this.isFinished ? this.nextOffset : -1;
  }

  /** The plain bytes from `offset`. The last wait for the stream to end well, so a broken write is never whole. */
  async *chunks(): AsyncIterable<Uint8Array> {
    try {
      yield* (
        this.zstd?.decompress(this.data(), this.name.digest.sizeBytes - this.offset) ?? this.plainChunks()
      );
    } catch (error) {
      const wasCutShort = this.hasEnded && !this.isFinished;
      this.isSpoilt = hasCode(error, Code.INVALID_ARGUMENT) && !wasCutShort;
      throw error;
    }
  }

  private async *plainChunks(): AsyncIterable<Uint8Array> {
    let lastChunk: Uint8Array | undefined;
    for await (const data of this.data()) {
      if (this.nextOffset < this.name.digest.sizeBytes) yield data;
      else lastChunk = data;
    }
    if (lastChunk) yield lastChunk;
  }

  private async *data(): AsyncIterable<Uint8Array> {
    for (let data: Uint8Array | undefined = this.first.data; data; data = await this.nextData()) {
      if (data.length > 0) yield data;
    }
    this.hasEnded = true;
    if (!this.isFinished) throw this.broken(`ended after ${this.nextOffset} bytes without finish_write`);
  }

  private async nextData(): Promise<Uint8Array | undefined> {
    const next = await this.rest.next();
    if (next.done) return undefined;
    this.accept(next.value);
    return next.value.data;
  }

  private accept({ resourceName, writeOffset, data, finishWrite }: bytestream.WriteRequest): void {
    const { sizeBytes } = this.name.digest;
    if (this.isFinished) throw this.broken('went on after finish_write');
    if (resourceName !== '' && resourceName !== this.first.resourceName) {
      throw this.broken(`changed its resource name to ${quote(resourceName)}`);
    }
    if (writeOffset !== this.nextOffset) {
      throw this.broken(`has write_offset ${writeOffset} where ${this.nextOffset} was expected`);
    }
    this.nextOffset += data.length;
    this.isFinished = finishWrite;
    if (this.zstd) return;
    if (this.nextOffset > sizeBytes || (finishWrite && this.nextOffset < sizeBytes)) {
      throw this.broken(`sent ${this.nextOffset} bytes, not ${sizeBytes}`);
    }
  }

  private broken(how: string): Error {
    return invalidArgument(`the write of blob ${this.name.digest.toString()} ${how}`);
  }
}
