import { randomUUID } from 'node:crypto';
import {
  Code,
  type StatusError,
  dataLoss,
  hasCode,
  internal,
  invalidArgument,
} from '../base/status-error.js';
import type { Blob, BlobAccess, ByteRange } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { type bytestream, fromStatusMessage, type re, type rpc } from '../reapi/messages.js';
import { ByteStream, ContentAddressableStorage as Cas } from '../reapi/methods.js';
import type { GrpcChannel } from './grpc-channel.js';

const MAX_WRITE_CHUNK_BYTES = 256 * 1024;

/** A cluster's CAS and ByteStream services, one call for one call. */
export class ReapiBlobs implements BlobAccess {
  private readonly resourcePrefix: string;

  constructor(
    private readonly channel: GrpcChannel,
    private readonly instanceName: string,
  ) {
    this.resourcePrefix = instanceName === '' ? '' : `${instanceName}/`;
  }

  async *read(digest: Digest, range: ByteRange, call: Call): AsyncIterable<Uint8Array> {
    const resourceName = `${this.resourcePrefix}blobs/${digest.toString()}`;
    // Buildbarn refuses `read_limit`, so we stop reading instead.
    const request = { resourceName, readOffset: range.offset };
    let leftBytes = range.limit ?? Infinity;
    for await (const { data } of this.channel.receive('download', ByteStream.read, request, call)) {
      if (data.length >= leftBytes) {
        yield data.subarray(0, leftBytes);
        return;
      }
      leftBytes -= data.length;
      if (data.length > 0) yield data;
    }
  }

  async readBatch(digests: readonly Digest[], call: Call): Promise<(Uint8Array | StatusError)[]> {
    const request = { ...this.scopeOf(digests[0]), digests: distinctMessages(digests) };
    const { responses } = await this.channel.unary(Cas.batchReadBlobs, request, call);
    const byDigest = new Map(responses.map((response) => [wireKey(response.digest), response]));
    return digests.map((digest) => {
      const response = byDigest.get(wireKey(digest));
      const bytes = response?.data ?? new Uint8Array();
      const failure = this.failureOf(digest, response);
      if (failure || bytes.length === digest.sizeBytes) return failure ?? bytes;
      return dataLoss(`${this.channel.name} sent ${bytes.length} bytes for ${digest.toString()}`);
    });
  }

  async write(digest: Digest, chunks: AsyncIterable<Uint8Array>, call: Call): Promise<void> {
    try {
      const { committedSize } = await this.channel.send(
        ByteStream.write,
        this.writeRequests(digest, chunks),
        call,
      );
      // Some servers say -1 for a blob that they already have.
      if (committedSize === digest.sizeBytes || committedSize === -1) return;
      throw internal(`${this.channel.name} committed ${committedSize} bytes of ${digest.toString()}`);
    } catch (error) {
      if (!hasCode(error, Code.ALREADY_EXISTS)) throw error;
    }
  }

  async writeBatch(blobs: readonly Blob[], call: Call): Promise<(StatusError | undefined)[]> {
    const distinct = new Map(blobs.map((blob) => [blob.digest.key, blob]));
    const requests = [...distinct.values()].map(({ digest, bytes }) => ({
      digest: digest.toMessage(),
      data: bytes,
    }));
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

  private async *writeRequests(
    digest: Digest,
    chunks: AsyncIterable<Uint8Array>,
  ): AsyncIterable<bytestream.IWriteRequest> {
    const resourceName = `${this.resourcePrefix}uploads/${randomUUID()}/blobs/${digest.toString()}`;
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
