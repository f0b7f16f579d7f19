import { dataLoss, invalidArgument, outOfRange, resourceExhausted } from '../base/status-error.js';
import { Asked } from '../cache/asked.js';
import { ResumableWrites } from '../cache/resumable-writes.js';
import type { Route, Routes } from '../cache/route.js';
import { verifiedChunks } from '../reapi/verified-chunks.js';
import { type ByteRange, WHOLE_BLOB } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { bytestream } from '../reapi/messages.js';
import { ByteStream } from '../reapi/methods.js';
import { type WriteName, parseReadName, parseWriteName } from '../reapi/resource-name.js';
import { Zstd } from '../reapi/zstd.js';
import type { Dispatcher, ServerCall } from './dispatcher.js';
import { MAX_READ_CHUNK_BYTES, MIN_EARLY_END_BYTES } from './limits.js';
import { Upload } from './upload.js';

/** Field 10, with a length. */
const READ_RESPONSE_DATA_TAG = (10 << 3) | 2;

export function serveByteStream(dispatcher: Dispatcher, routes: Routes, maxUploads: number): void {
  const { relay } = routes;
  const writes = new ResumableWrites();

  const read = { ...ByteStream.read, responseSerialize: encodeReadResponse };
  dispatcher.serverStream(read, async function* (request, call) {
    if (relay?.isLogStream(request.resourceName)) {
      yield* relay.readLog(request, call);
      return;
    }
    const { instance, compressor, digest } = parseReadName(request.resourceName);
    const zstd = compressor === 'identity' ? undefined : Zstd.named(compressor);
    if (zstd && request.readLimit !== 0) throw invalidArgument('a compressed read cannot have a read_limit');
    const chunks = routes
      .resolve(instance, call.authority)
      .blobs.read(digest, rangeOf(request, digest), call);
    for await (const chunk of zstd?.compress(chunks) ?? chunks) {
      for (let start = 0; start < chunk.length; start += MAX_READ_CHUNK_BYTES) {
        yield { data: chunk.subarray(start, start + MAX_READ_CHUNK_BYTES) };
      }
    }
  });

  let openUploads = 0;
  dispatcher.clientStream(ByteStream.write, async (requests, call) => {
    if (openUploads >= maxUploads) {
      throw resourceExhausted(
        `clientd has ${maxUploads} uploads open, which is its limit; try again, with fewer at once`,
      );
    }
    openUploads++;
    try {
      return await write(requests, call);
    } finally {
      openUploads--;
    }
  });

  async function write(
    requests: AsyncIterableIterator<bytestream.WriteRequest>,
    call: ServerCall,
  ): Promise<bytestream.IWriteResponse> {
    const first = await requests.next();
    if (first.done) throw invalidArgument('the write ended without a request');
    if (relay?.isLogStream(first.value.resourceName)) return relay.writeLog(first.value, requests, call);
    const upload = new Upload(first.value, requests);
    const { name } = upload;
    const route = routes.resolve(name.instance, call.authority);
    if (upload.isSingle || name.digest.isEmpty) {
      writes.forget(route, name);
      await route.blobs.write(name.digest, upload.chunks(), call);
    } else if (await mayEndEarly(route.unobserved ?? route, upload, writes, call)) {
      new Asked(route, call, 'cas', 'put').end('ok');
      writes.forget(route, name);
      return { committedSize: name.compressor === 'identity' ? name.digest.sizeBytes : -1 };
    } else {
      await writes.write(route, upload, call);
    }
    return { committedSize: upload.committedSize };
  }

  // Sizes here count plain bytes, as the first write_offset of a resumed Write does.
  dispatcher.unary(ByteStream.queryWriteStatus, async (request, call) => {
    if (relay?.isLogStream(request.resourceName)) return relay.queryLog(request, call);
    const name = parseWriteName(request.resourceName);
    if (name.compressor !== 'identity') Zstd.named(name.compressor);
    const route = routes.resolve(name.instance, call.authority);
    const complete = await isComplete(route.unobserved ?? route, name, writes, call);
    if (complete) return { committedSize: name.digest.sizeBytes, complete };
    return { committedSize: writes.committedBytes(route, name) ?? 0, complete };
  });
}

/** In parts, so that the data is not copied. */
function encodeReadResponse(response: bytestream.IReadResponse): Uint8Array[] {
  const { data } = response;
  // One that is relayed may have fields that we do not know.
  if (!data || response instanceof bytestream.ReadResponse)
    return [ByteStream.read.responseSerialize(response)];
  const head = [READ_RESPONSE_DATA_TAG];
  let length = data.length;
  for (; length >= 0x80; length >>>= 7) head.push((length & 0x7f) | 0x80);
  return [Buffer.from([...head, length]), data];
}

/** A fresh upload is what heals a damaged copy, or one that a cluster has lost, so "present" is not enough for it. */
async function mayEndEarly(
  route: Route,
  { name, offset }: Upload,
  writes: ResumableWrites,
  call: Call,
): Promise<boolean> {
  const { digest } = name;
  if (offset > 0) return isComplete(route, name, writes, call);
  if (route.cluster !== undefined || route.publishesUploads || digest.sizeBytes < MIN_EARLY_END_BYTES)
    return false;
  try {
    const copy = route.blobs.read(digest, WHOLE_BLOB, call);
    let checkedBytes = 0;
    for await (const chunk of verifiedChunks(digest, copy, dataLoss)) {
      call.signal.throwIfAborted();
      checkedBytes += chunk.length;
    }
    return checkedBytes === digest.sizeBytes;
  } catch {
    call.signal.throwIfAborted();
    return false;
  }
}

/** Another upload may have brought the blob. A write under way does not wait for the cluster to say so. */
async function isComplete(
  route: Route,
  name: WriteName,
  writes: ResumableWrites,
  call: Call,
): Promise<boolean> {
  const { digest } = name;
  const isUnderWay = writes.committedBytes(route, name) !== undefined;
  if (isUnderWay && route.cluster !== undefined) return route.blobs.isKnownUpstream(digest);
  return (await route.blobs.findMissing([digest], call)).length === 0;
}

function rangeOf({ readOffset, readLimit }: bytestream.ReadRequest, digest: Digest): ByteRange {
  if (readOffset < 0 || readOffset > digest.sizeBytes) {
    throw outOfRange(`read_offset ${readOffset} is outside blob ${digest.toString()}`);
  }
  if (readLimit < 0) throw invalidArgument(`read_limit ${readLimit} is negative`);
  const reachesEnd = readLimit === 0 || readLimit >= digest.sizeBytes - readOffset;
  return reachesEnd ? { offset: readOffset } : { offset: readOffset, limit: readLimit };
}
