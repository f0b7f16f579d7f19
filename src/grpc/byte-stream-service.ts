import { invalidArgument, outOfRange } from '../base/status-error.js';
import type { Routes } from '../cache/route.js';
import type { BlobAccess, ByteRange } from '../reapi/blob-access.js';
import type { Digest } from '../reapi/digest.js';
import type { bytestream } from '../reapi/messages.js';
import { ByteStream } from '../reapi/methods.js';
import { type ReadName, parseReadName, parseWriteName } from '../reapi/resource-name.js';
import type { Dispatcher, ServerCall } from './dispatcher.js';
import { MAX_READ_CHUNK_BYTES } from './limits.js';
import { Upload } from './upload.js';

export function serveByteStream(dispatcher: Dispatcher, routes: Routes): void {
  const blobsOf = ({ instance, compressor }: ReadName, call: ServerCall): BlobAccess => {
    if (compressor !== 'identity') throw invalidArgument(`the compressor ${compressor} is not supported`);
    return routes.resolve(instance, call.authority).blobs;
  };

  dispatcher.serverStream(ByteStream.read, async function* (request, call) {
    const name = parseReadName(request.resourceName);
    for await (const chunk of blobsOf(name, call).read(name.digest, rangeOf(request, name.digest), call)) {
      for (let start = 0; start < chunk.length; start += MAX_READ_CHUNK_BYTES) {
        yield { data: chunk.subarray(start, start + MAX_READ_CHUNK_BYTES) };
      }
    }
  });

  dispatcher.clientStream(ByteStream.write, async (requests, call) => {
    const upload = await Upload.begin(requests);
    const { digest } = upload.name;
    await blobsOf(upload.name, call).write(digest, upload.chunks(), call);
    return { committedSize: digest.sizeBytes };
  });

  // A write that stops halfway keeps nothing, so a client starts again unless the blob is there.
  dispatcher.unary(ByteStream.queryWriteStatus, async (request, call) => {
    const name = parseWriteName(request.resourceName);
    const missing = await blobsOf(name, call).findMissing([name.digest], call);
    const complete = missing.length === 0;
    return { committedSize: complete ? name.digest.sizeBytes : 0, complete };
  });
}

function rangeOf({ readOffset, readLimit }: bytestream.ReadRequest, digest: Digest): ByteRange {
  if (readOffset < 0 || readOffset > digest.sizeBytes) {
    throw outOfRange(`read_offset ${readOffset} is outside blob ${digest.toString()}`);
  }
  if (readLimit < 0) throw invalidArgument(`read_limit ${readLimit} is negative`);
  const reachesEnd = readLimit === 0 || readLimit >= digest.sizeBytes - readOffset;
  return reachesEnd ? { offset: readOffset } : { offset: readOffset, limit: readLimit };
}
