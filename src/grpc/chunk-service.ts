import type { Routes } from '../cache/route.js';
import { DigestFunction } from '../reapi/digest-function.js';
import { Digest } from '../reapi/digest.js';
import { re } from '../reapi/messages.js';
import { ContentAddressableStorage } from '../reapi/methods.js';
import type { Dispatcher } from './dispatcher.js';

const { FAST_CDC_2020, UNKNOWN } = re.ChunkingFunction.Value;

export function serveChunks(dispatcher: Dispatcher, routes: Routes): void {
  dispatcher.unary(ContentAddressableStorage.splitBlob, async (request, call) => {
    const route = routes.resolve(request.instanceName, call.authority);
    const { chunks, isFastCdc } = await route.chunks.split(blobOf(request), call);
    return {
      chunkDigests: chunks.map((chunk) => chunk.toMessage()),
      chunkingFunction: isFastCdc ? FAST_CDC_2020 : UNKNOWN,
    };
  });
  dispatcher.unary(ContentAddressableStorage.spliceBlob, async (request, call) => {
    const route = routes.resolve(request.instanceName, call.authority);
    const digest = blobOf(request);
    const chunks = request.chunkDigests.map((message) => Digest.fromMessage(digest.fn, message));
    await route.chunks.splice(
      digest,
      { chunks, isFastCdc: request.chunkingFunction === FAST_CDC_2020 },
      call,
    );
    return { blobDigest: digest.toMessage() };
  });
}

function blobOf({ digestFunction, blobDigest }: re.ISplitBlobRequest): Digest {
  return Digest.fromMessage(DigestFunction.ofRequest(digestFunction, blobDigest?.hash), blobDigest);
}
