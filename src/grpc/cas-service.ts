import { Code, StatusError, invalidArgument } from '../base/status-error.js';
import type { RouteBlobs, Routes } from '../cache/route.js';
import type { Blob, BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import { DigestFunction } from '../reapi/digest-function.js';
import { Digest } from '../reapi/digest.js';
import { re, toStatusMessage } from '../reapi/messages.js';
import { ContentAddressableStorage } from '../reapi/methods.js';
import { Zstd } from '../reapi/zstd.js';
import type { Dispatcher, ServerCall } from './dispatcher.js';
import { MAX_BATCH_BLOBS, MAX_BATCH_BYTES } from './limits.js';

const OK = { code: Code.OK };
const { ZSTD } = re.Compressor.Value;

export function serveCas(dispatcher: Dispatcher, routes: Routes): void {
  dispatcher.unary(ContentAddressableStorage.findMissingBlobs, (request, call) =>
    findMissing(routes.resolve(request.instanceName, call.authority).blobs, request, call),
  );
  dispatcher.unary(ContentAddressableStorage.batchReadBlobs, (request, call) =>
    batchRead(routes.resolve(request.instanceName, call.authority).blobs, request, call),
  );
  dispatcher.unary(ContentAddressableStorage.batchUpdateBlobs, (request, call) =>
    batchUpdate(routes.resolve(request.instanceName, call.authority).blobs, request, call),
  );
}

async function findMissing(
  blobs: RouteBlobs,
  request: re.FindMissingBlobsRequest,
  call: Call,
): Promise<re.IFindMissingBlobsResponse> {
  const fn = functionOf(request.digestFunction, request.blobDigests);
  const digests = request.blobDigests.map((message) => Digest.fromMessage(fn, message));
  const missing = await (blobs.findUnreadable?.(digests) ?? blobs.findMissing(digests, call));
  return { missingBlobDigests: missing.map((digest) => digest.toMessage()) };
}

async function batchRead(
  blobs: BlobAccess,
  request: re.BatchReadBlobsRequest,
  call: ServerCall,
): Promise<re.IBatchReadBlobsResponse> {
  const fn = functionOf(request.digestFunction, request.digests);
  const answers = await answerEach(
    request.digests,
    (message) => Digest.fromMessage(fn, message),
    (digests) => {
      holdTotal(digests, call);
      return blobs.readBatch(digests, call);
    },
  );
  const zstd = request.acceptableCompressors.includes(ZSTD) ? Zstd.available() : undefined;
  const responses: re.BatchReadBlobsResponse.IResponse[] = [];
  for (const [index, answer] of answers.entries()) {
    const digest = request.digests[index];
    if (answer instanceof StatusError) {
      responses.push({ digest, status: toStatusMessage(answer) });
      continue;
    }
    const frame = zstd && (await zstd.shrink(answer));
    responses.push(
      frame ? { digest, data: frame, compressor: ZSTD, status: OK } : { digest, data: answer, status: OK },
    );
  }
  return { responses };
}

async function batchUpdate(
  blobs: BlobAccess,
  request: re.BatchUpdateBlobsRequest,
  call: ServerCall,
): Promise<re.IBatchUpdateBlobsResponse> {
  const digests = request.requests.map(({ digest }) => digest);
  const fn = functionOf(request.digestFunction, digests);
  const failures = await answerEach(
    request.requests,
    (entry) => parseEntry(fn, entry),
    (valid) => writeEntries(blobs, valid, call),
  );
  const responses = failures.map((failure, index) => ({
    digest: digests[index],
    status: failure ? toStatusMessage(failure) : OK,
  }));
  return { responses };
}

/** The blobs of a batch are in memory together, in their plain form. */
function holdTotal(digests: readonly Digest[], call: ServerCall): void {
  const totalBytes = digests.reduce((sum, digest) => sum + digest.sizeBytes, 0);
  if (totalBytes <= MAX_BATCH_BYTES) return call.hold(totalBytes);
  throw invalidArgument(
    `a batch of ${totalBytes} bytes is over the limit of ${MAX_BATCH_BYTES}; split it, or use ByteStream`,
  );
}

/** A blob as it was sent: with `zstd`, its bytes are compressed. */
interface SentBlob extends Blob {
  readonly zstd?: Zstd;
}

async function writeEntries(
  blobs: BlobAccess,
  sent: SentBlob[],
  call: ServerCall,
): Promise<(StatusError | undefined)[]> {
  holdTotal(
    sent.map(({ digest }) => digest),
    call,
  );
  const expanded: (Blob | StatusError)[] = [];
  // One at a time, since each decoder has native memory of its own.
  for (const { digest, bytes, zstd } of sent) {
    call.signal.throwIfAborted();
    try {
      expanded.push({ digest, bytes: zstd ? await zstd.expand(bytes, digest.sizeBytes) : bytes });
    } catch (cause) {
      expanded.push(StatusError.from(cause).during(`blob ${digest.toString()}`));
    }
  }
  const unlessRefused = (blob: Blob | StatusError): Blob => {
    if (blob instanceof StatusError) throw blob;
    return blob;
  };
  return answerEach(expanded, unlessRefused, (plain) => blobs.writeBatch(plain, call));
}

function parseEntry(fn: DigestFunction, entry: re.BatchUpdateBlobsRequest.IRequest): SentBlob {
  const digest = Digest.fromMessage(fn, entry.digest);
  const bytes = entry.data?.length ? entry.data : new Uint8Array();
  if (entry.compressor) {
    const name = re.Compressor.Value[entry.compressor] ?? String(entry.compressor);
    return { digest, bytes, zstd: Zstd.named(name.toLowerCase()) };
  }
  if (bytes.length !== digest.sizeBytes) {
    throw invalidArgument(
      `blob ${digest.toString()} came with ${bytes.length} bytes, not ${digest.sizeBytes}`,
    );
  }
  return { digest, bytes };
}

/** A malformed hash does not decide the function of the others. */
function functionOf(id: number, digests: readonly (re.IDigest | null | undefined)[]): DigestFunction {
  const telling = digests.find((digest) => DigestFunction.impliedBy(digest?.hash ?? ''));
  return DigestFunction.ofRequest(id, telling?.hash);
}

/** One answer for each entry, in order. An entry that does not parse fails alone. */
async function answerEach<Entry, Item, Answer>(
  entries: readonly Entry[],
  parse: (entry: Entry) => Item,
  answerAll: (items: Item[]) => Promise<Answer[]>,
): Promise<(Answer | StatusError)[]> {
  if (entries.length > MAX_BATCH_BLOBS) {
    throw invalidArgument(
      `a batch of ${entries.length} blobs is over the limit of ${MAX_BATCH_BLOBS}; split it`,
    );
  }
  const items: Item[] = [];
  const refusals = entries.map((entry) => {
    try {
      items.push(parse(entry));
      return undefined;
    } catch (cause) {
      return StatusError.from(cause);
    }
  });
  const answers = await answerAll(items);
  let next = 0;
  return refusals.map((refusal) => refusal ?? (answers[next++] as Answer));
}
