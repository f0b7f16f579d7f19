import { randomUUID } from 'node:crypto';
import {
  Code,
  StatusError,
  dataLoss,
  hasCode,
  internal,
  invalidArgument,
  unavailable,
} from '../base/status-error.js';
import type { Blob, BlobAccess, ByteRange } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { type bytestream, fromStatusMessage, re, type rpc } from '../reapi/messages.js';
import { ByteStream, ContentAddressableStorage as Cas } from '../reapi/methods.js';
import { type Compressor, formatReadName, formatWriteName } from '../reapi/resource-name.js';
import type { Zstd } from '../reapi/zstd.js';
import type { GrpcChannel } from './grpc-channel.js';
import type { UpstreamCompression } from './upstream-compression.js';

const MAX_WRITE_CHUNK_BYTES = 256 * 1024;
const MAX_EMPTY_RESPONSES = 3;
const { ZSTD } = re.Compressor.Value;

/** A cluster's CAS and ByteStream services, one call for one call. */
export class ReapiBlobs implements BlobAccess {
  constructor(
    private readonly channel: GrpcChannel,
    private readonly instanceName: string,
    private readonly compression?: UpstreamCompression,
  ) {}

  async *read(digest: Digest, range: ByteRange, call: Call): AsyncIterable<Uint8Array> {
    // Some servers ignore the offset of a compressed read, so a download is resumed plain.
    const isWhole = range.offset === 0 && range.limit === undefined;
    const zstd = isWhole ? (await this.compression?.codecs(call))?.general : undefined;
    if (zstd) {
      yield* this.readCompressed(digest, zstd, call);
      return;
    }
    const resourceName = formatReadName({ instance: this.instanceName, compressor: 'identity', digest });
    // Buildbarn refuses `read_limit`, so we stop reading instead.
    const request = { resourceName, readOffset: range.offset };
    let leftBytes = range.limit ?? Infinity;
    for await (const data of this.download(request, call)) {
      if (data.length >= leftBytes) {
        yield data.subarray(0, leftBytes);
        return;
      }
      leftBytes -= data.length;
      yield data;
    }
  }

  async readBatch(digests: readonly Digest[], call: Call): Promise<(Uint8Array | StatusError)[]> {
    const zstd = (await this.compression?.codecs(call))?.general;
    const request = {
      ...this.scopeOf(digests[0]),
      digests: distinctMessages(digests),
      acceptableCompressors: zstd ? [ZSTD] : [],
    };
    const { responses } = await this.channel.unary(Cas.batchReadBlobs, request, call);
    const byDigest = new Map(responses.map((response) => [wireKey(response.digest), response]));
    const answers: (Uint8Array | StatusError)[] = [];
    for (const digest of digests) {
      const response = byDigest.get(wireKey(digest));
      answers.push(this.failureOf(digest, response) ?? (await this.bytesOf(digest, response, zstd)));
    }
    return answers;
  }

  async write(digest: Digest, chunks: AsyncIterable<Uint8Array>, call: Call): Promise<void> {
    const zstd = (await this.compression?.codecs(call))?.general;
    const sent = { sizeBytes: 0 };
    const requests = zstd
      ? this.compressedRequests(digest, zstd.compress(chunks), sent)
      : this.writeRequests(digest, chunks);
    try {
      const { committedSize } = await this.channel.send(ByteStream.write, requests, call);
      // Servers say the plain size, the compressed size, or -1, which is meant for a blob that they already have.
      if (committedSize === digest.sizeBytes || committedSize === -1) return;
      if (sent.sizeBytes > 0 && committedSize === sent.sizeBytes) return;
      throw internal(`${this.channel.name} committed ${committedSize} bytes of ${digest.toString()}`);
    } catch (error) {
      if (!hasCode(error, Code.ALREADY_EXISTS)) throw error;
    }
  }

  async writeBatch(blobs: readonly Blob[], call: Call): Promise<(StatusError | undefined)[]> {
    const distinct = new Map(blobs.map((blob) => [blob.digest.key, blob]));
    const zstd = (await this.compression?.codecs(call))?.batchUpdate;
    const requests: re.BatchUpdateBlobsRequest.IRequest[] = [];
    for (const { digest, bytes } of distinct.values()) {
      const frame = zstd && (await zstd.shrink(bytes));
      requests.push({
        digest: digest.toMessage(),
        ...(frame ? { data: frame, compressor: ZSTD } : { data: bytes }),
      });
    }
    const request = { ...this.scopeOf(blobs[0]?.digest), requests };
    const { responses } = await this.channel.unary(Cas.batchUpdateBlobs, request, call);
    const byDigest = new Map(responses.map((response) => [wireKey(response.digest), response]));
    return blobs.map(({ digest }) => {
      const failure = this.failureOf(digest, byDigest.get(wireKey(digest)));
      return failure?.code === Code.ALREADY_EXISTS ? undefined : failure;
    });
  }

  async findMissing(digests: readonly Digest[], call: Call): Promise<Digest[]> {
    const request = { ...this.scopeOf(digests[0]), blobDigests: distinctMessages(digests) };
    const response = await this.channel.unary(Cas.findMissingBlobs, request, call);
    const missing = new Set(response.missingBlobDigests.map(wireKey));
    return digests.filter((digest) => missing.has(wireKey(digest)));
  }

  /** An empty response restarts the stall timer, so a cluster may send only a few in a row. */
  private async *download(request: bytestream.IReadRequest, call: Call): AsyncIterable<Uint8Array> {
    let empties = 0;
    for await (const { data } of this.channel.receive('download', ByteStream.read, request, call)) {
      empties = data.length > 0 ? 0 : empties + 1;
      if (empties > MAX_EMPTY_RESPONSES)
        throw unavailable(`${this.channel.name} keeps answering with no bytes`);
      if (data.length > 0) yield data;
    }
  }

  private async *readCompressed(digest: Digest, zstd: Zstd, call: Call): AsyncIterable<Uint8Array> {
    const resourceName = formatReadName({ instance: this.instanceName, compressor: 'zstd', digest });
    const responses = this.download({ resourceName }, call);
    let callFailure: unknown;
    async function* frames(): AsyncIterable<Uint8Array> {
      try {
        yield* responses;
      } catch (error) {
        callFailure = error;
        throw error;
      }
    }
    try {
      yield* zstd.decompress(frames(), digest.sizeBytes);
    } catch (error) {
      throw error === callFailure ? error : this.undecodable(digest, error);
    }
  }

  private async bytesOf(
    digest: Digest,
    response: re.BatchReadBlobsResponse.IResponse | undefined,
    zstd: Zstd | undefined,
  ): Promise<Uint8Array | StatusError> {
    const bytes = response?.data?.length ? response.data : new Uint8Array();
    if (zstd && response?.compressor === ZSTD) {
      return zstd.expand(bytes, digest.sizeBytes).catch((error: unknown) => this.undecodable(digest, error));
    }
    if (bytes.length === digest.sizeBytes) return bytes;
    return dataLoss(`${this.channel.name} sent ${bytes.length} bytes for ${digest.toString()}`);
  }

  private undecodable(digest: Digest, cause: unknown): StatusError {
    if (!hasCode(cause, Code.INVALID_ARGUMENT)) return StatusError.from(cause);
    return dataLoss(`${this.channel.name} sent wrong bytes for ${digest.toString()}: ${cause.message}`);
  }

  /** Sets `sent` once every frame is out. */
  private async *compressedRequests(
    digest: Digest,
    frames: AsyncIterable<Uint8Array>,
    sent: { sizeBytes: number },
  ): AsyncIterable<bytestream.IWriteRequest> {
    const resourceName = this.newWriteName(digest, 'zstd');
    let writeOffset = 0;
    let previous: Uint8Array | undefined;
    // One frame behind, so that the last carries finish_write.
    for await (const frame of frames) {
      if (previous) yield { resourceName, writeOffset, data: previous };
      writeOffset += previous?.length ?? 0;
      previous = frame;
    }
    sent.sizeBytes = writeOffset + (previous?.length ?? 0);
    yield { resourceName, writeOffset, data: previous, finishWrite: true };
  }

  private async *writeRequests(
    digest: Digest,
    chunks: AsyncIterable<Uint8Array>,
  ): AsyncIterable<bytestream.IWriteRequest> {
    const resourceName = this.newWriteName(digest, 'identity');
    let writeOffset = 0;
    for await (const chunk of chunks) {
      for (let start = 0; start < chunk.length; start += MAX_WRITE_CHUNK_BYTES) {
        const data = chunk.subarray(start, start + MAX_WRITE_CHUNK_BYTES);
        const finishWrite = writeOffset + data.length === digest.sizeBytes;
        yield { resourceName, writeOffset, data, finishWrite };
        writeOffset += data.length;
      }
    }
    if (writeOffset !== digest.sizeBytes)
      throw invalidArgument(`got ${writeOffset} bytes for ${digest.toString()}`);
    if (writeOffset === 0) yield { resourceName, finishWrite: true };
  }

  private newWriteName(digest: Digest, compressor: Compressor): string {
    return formatWriteName({ instance: this.instanceName, uploadId: randomUUID(), compressor, digest });
  }

  private scopeOf(digest: Digest | undefined): { instanceName: string; digestFunction: number | undefined } {
    return { instanceName: this.instanceName, digestFunction: digest?.fn.id };
  }

  private failureOf(
    digest: Digest,
    response: { status?: rpc.IStatus | null } | undefined,
  ): StatusError | undefined {
    const failure = response
      ? fromStatusMessage(response.status)
      : internal('left out of the answer to a batch');
    return failure?.during(`${this.channel.name}: blob ${digest.toString()}`);
  }
}

function wireKey(digest: Pick<re.IDigest, 'hash' | 'sizeBytes'> | null | undefined): string {
  return `${digest?.hash}/${digest?.sizeBytes ?? 0}`;
}

function distinctMessages(digests: readonly Digest[]): re.IDigest[] {
  return [...new Map(digests.map((digest) => [digest.key, digest.toMessage()])).values()];
}
