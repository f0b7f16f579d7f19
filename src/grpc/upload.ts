import { invalidArgument, quote } from '../base/status-error.js';
import type { bytestream } from '../reapi/messages.js';
import { type WriteName, parseWriteName } from '../reapi/resource-name.js';

type Requests = AsyncIterator<bytestream.WriteRequest, unknown>;

/** The requests of one ByteStream Write, held to the protocol's rules. */
export class Upload {
  readonly name: WriteName;
  private receivedBytes = 0;
  private isFinished = false;

  private constructor(
    private readonly first: bytestream.WriteRequest,
    private readonly rest: Requests,
  ) {
    this.name = parseWriteName(first.resourceName);
  }

  static async begin(requests: Requests): Promise<Upload> {
    const first = await requests.next();
    if (first.done) throw invalidArgument('the write ended without a request');
    return new Upload(first.value, requests);
  }

  /** The blob's bytes. The first request is checked at once, since a route that has the blob may read none. */
  chunks(): AsyncIterable<Uint8Array> {
    this.accept(this.first);
    return this.readChunks();
  }

  private async *readChunks(): AsyncGenerator<Uint8Array> {
    // The last bytes wait for the stream to end well, so that a broken write is never whole anywhere.
    let lastChunk: Uint8Array | undefined;
    for (let data: Uint8Array | undefined = this.first.data; data; data = await this.nextData()) {
      if (data.length === 0) continue;
      if (this.receivedBytes < this.name.digest.sizeBytes) yield data;
      else lastChunk = data;
    }
    if (!this.isFinished) throw this.broken(`ended after ${this.receivedBytes} bytes without finish_write`);
    if (lastChunk) yield lastChunk;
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
    if (writeOffset !== this.receivedBytes) {
      throw this.broken(`has write_offset ${writeOffset} where ${this.receivedBytes} was expected`);
    }
    this.receivedBytes += data.length;
    this.isFinished = finishWrite;
    if (this.receivedBytes > sizeBytes || (finishWrite && this.receivedBytes < sizeBytes)) {
      throw this.broken(`sent ${this.receivedBytes} bytes, not ${sizeBytes}`);
    }
  }

  private broken(how: string): Error {
    return invalidArgument(`the write of blob ${this.name.digest.toString()} ${how}`);
  }
}
