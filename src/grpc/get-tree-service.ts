import protobufjs from 'protobufjs/minimal.js';
import { invalidArgument } from '../base/status-error.js';
import { Asked } from '../cache/asked.js';
import type { Routes } from '../cache/route.js';
import { type TreePage, treePages } from '../cache/tree-pages.js';
import { DigestFunction } from '../reapi/digest-function.js';
import { Digest } from '../reapi/digest.js';
import { asBuffer } from '../reapi/messages.js';
import { ContentAddressableStorage } from '../reapi/methods.js';
import type { Dispatcher } from './dispatcher.js';

const LENGTH_DELIMITED = 2;
const DIRECTORIES_TAG = (1 << 3) | LENGTH_DELIMITED;
const NEXT_PAGE_TOKEN_TAG = (2 << 3) | LENGTH_DELIMITED;

export function serveGetTree(dispatcher: Dispatcher, routes: Routes): void {
  const method = { ...ContentAddressableStorage.getTree, responseSerialize: encodePage };
  dispatcher.serverStream(method, (request, call) => {
    const route = routes.resolve(request.instanceName, call.authority);
    if (!request.rootDigest) throw invalidArgument('the request has no root_digest');
    const fn = DigestFunction.ofRequest(request.digestFunction, request.rootDigest.hash);
    const root = Digest.fromMessage(fn, request.rootDigest);
    routes.recent.noteBlob(route, 'directory', root);
    const asked = new Asked(route, call, 'cas', 'get');
    return asked.sendingParts(treePages(asked.route.blobs, root, request, asked.call), ({ directories }) =>
      directories.reduce((sum, { length }) => sum + length, 0),
    );
  });
}

/** A GetTreeResponse. Decoding and encoding its Directories could change their bytes, and so their digests. */
function encodePage({ directories, nextPageToken }: TreePage): Buffer {
  const writer = protobufjs.Writer.create();
  for (const bytes of directories) writer.uint32(DIRECTORIES_TAG).bytes(bytes);
  if (nextPageToken) writer.uint32(NEXT_PAGE_TOKEN_TAG).string(nextPageToken);
  return asBuffer(writer.finish());
}
