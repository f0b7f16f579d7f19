import { setMaxListeners } from 'node:events';
import { Readable } from 'node:stream';
import {
  Code,
  StatusError,
  dataLoss,
  hasCode,
  invalidArgument,
  notFound,
  outOfRange,
  quote,
} from '../../base/status-error.js';
import type { ClusterConfig, ObjectEndpoint } from '../../config/config.js';
import { type Blob, type BlobAccess, type ByteRange, WHOLE_BLOB } from '../../reapi/blob-access.js';
import type { Call } from '../../reapi/call.js';
import type { Digest } from '../../reapi/digest.js';
import { verifiedChunks } from '../../reapi/verified-chunks.js';
import { ByteReader, type CasHeader, decodeChunks, encodeCasV2, readHeader } from './cas-v2.js';
import type { Lane, ObjectClient } from './object-client.js';
import { type BlobForm, objectKey } from './object-keys.js';
import type { ObjectContent } from './object-store.js';

/** Of one batch. The client bounds all batches together. */
const MAX_PARALLEL = 128;
const MAX_GATHERED_BYTES = 1024 * 1024;

type Chunks = AsyncIterable<Uint8Array>;
/** Gives whether the object was there, with the digest's size. */
type Reading = AsyncGenerator<Uint8Array, boolean>;

/** Blobs as objects, one request for each. Both forms are read, and one is written. */
export class ObjectBlobs implements BlobAccess {
  private readonly written: BlobForm;
  /** The form that was last found is tried first, so a bucket of either form costs one request a hit. */
  private likely: BlobForm;

  constructor(
    private readonly client: ObjectClient,
    private readonly endpoint: ObjectEndpoint,
    storageMode: ClusterConfig['storageMode'],
  ) {
    const isCompressed = storageMode ? storageMode === 'zstd' : 'bucket' in endpoint;
    this.likely = this.written = isCompressed ? 'cas.v2' : 'cas';
  }

  read(digest: Digest, range: ByteRange, call: Call): Chunks {
    return this.readIn('downloads', digest, range, call);
  }

  readBatch(digests: readonly Digest[], call: Call): Promise<(Uint8Array | StatusError)[]> {
    return inParallel(digests, call, (digest, own) =>
      gather(this.readIn('requests', digest, WHOLE_BLOB, own)).catch(ownFailure),
    );
  }

  write(digest: Digest, chunks: Chunks, call: Call): Promise<void> {
    return this.writeIn('uploads', digest, chunks, call);
  }

  writeBatch(blobs: readonly Blob[], call: Call): Promise<(StatusError | undefined)[]> {
    return inParallel(blobs, call, ({ digest, bytes }, own) =>
      this.writeIn('requests', digest, Readable.from([bytes]), own).then(() => undefined, ownFailure),
    );
  }

  async findMissing(digests: readonly Digest[], call: Call): Promise<Digest[]> {
    const found = await inParallel(digests, call, (digest, own) => this.has(digest, own));
    return digests.filter((_, index) => !found[index]);
  }

  async sizeOf(hash: string, call: Call): Promise<number | undefined> {
    if (!/^[0-9a-f]{32,128}$/.test(hash)) throw invalidArgument(`${quote(hash)} is not a hash`);
    for (const form of this.forms()) {
      const key = objectKey(this.endpoint, form, hash);
      const sizeBytes =
        form === 'cas'
          ? (await this.client.head(key, call))?.sizeBytes
          : (await this.headerAt(key, call))?.sizeBytes;
      if (sizeBytes !== undefined) return sizeBytes;
    }
    return undefined;
  }

  private forms(): BlobForm[] {
    return this.likely === 'cas' ? ['cas', 'cas.v2'] : ['cas.v2', 'cas'];
  }

  private async has(digest: Digest, call: Call): Promise<boolean> {
    if (digest.isEmpty) return true;
    for (const form of this.forms()) {
      const info = await this.client.head(objectKey(this.endpoint, form, digest.hash), call);
      if (!info || (form === 'cas' && !fits(info.sizeBytes, digest))) continue;
      this.likely = form;
      return true;
    }
    return false;
  }

  private async *readIn(lane: Lane, digest: Digest, { offset, limit }: ByteRange, call: Call): Chunks {
    if (offset > digest.sizeBytes)
      throw outOfRange(`offset ${offset} is past the end of blob ${digest.toString()}`);
    if (offset === digest.sizeBytes || limit === 0) {
      if (await this.has(digest, call)) return;
    } else {
      const range = { offset, limit: Math.min(limit ?? Infinity, digest.sizeBytes - offset) };
      for (const form of this.forms()) {
        const key = objectKey(this.endpoint, form, digest.hash);
        try {
          const isFound = yield* form === 'cas'
            ? this.readPlain(lane, key, digest, range, call)
            : this.readCompressed(lane, key, digest, range, call);
          if (!isFound) continue;
        } catch (error) {
          throw this.naming(key, error);
        }
        this.likely = form;
        return;
      }
    }
    throw notFound(`${this.client.name} has no blob ${digest.toString()}`);
  }

  private async *readPlain(
    lane: Lane,
    key: string,
    digest: Digest,
    range: Required<ByteRange>,
    call: Call,
  ): Reading {
    const object = await this.client.get(lane, key, range.offset, call);
    try {
      if (!object || !fits(object.sizeBytes, digest)) return false;
      yield* slice(object.chunks, range.offset, range, digest);
      return true;
    } finally {
      object?.close();
    }
  }

  private async *readCompressed(
    lane: Lane,
    key: string,
    digest: Digest,
    range: Required<ByteRange>,
    call: Call,
  ): Reading {
    let object = await this.client.get(lane, key, 0, call);
    try {
      if (!object) return false;
      const reader = new ByteReader(object.chunks);
      const header = await readHeader(reader);
      if (header.sizeBytes !== digest.sizeBytes) return false;
      const index = header.isCompressed ? Math.floor(range.offset / header.chunkBytes) : 0;
      if (index > 0) {
        object.close();
        object = await this.client.get(lane, key, header.offsets[index] ?? 0, call);
        if (!object) return false;
      }
      const start = index * header.chunkBytes;
      const plain = decodeChunks(header, index > 0 ? object.chunks : reader.rest(), digest.sizeBytes - start);
      yield* slice(plain, start, range, digest);
      return true;
    } finally {
      object?.close();
    }
  }

  private async headerAt(key: string, call: Call): Promise<CasHeader | undefined> {
    const object = await this.client.get('requests', key, 0, call);
    try {
      return object && (await readHeader(new ByteReader(object.chunks)));
    } catch (error) {
      throw this.naming(key, error);
    } finally {
      object?.close();
    }
  }

  private async writeIn(lane: Lane, digest: Digest, chunks: Chunks, call: Call): Promise<void> {
    if (digest.isEmpty) return;
    const { sizeBytes } = digest;
    const prepare = async (): Promise<ObjectContent> => {
      // A bucket checks nothing, and a wrong object would fail everybody's builds until it expires.
      const checked = verifiedChunks(digest, chunks, invalidArgument);
      if (this.written === 'cas.v2' && sizeBytes > 0) return encodeCasV2(sizeBytes, checked);
      return { sizeBytes, bytes: sizeBytes <= MAX_GATHERED_BYTES ? await gather(checked) : checked };
    };
    await this.client.put(lane, objectKey(this.endpoint, this.written, digest.hash), prepare, call);
  }

  private naming(key: string, error: unknown): unknown {
    return hasCode(error, Code.DATA_LOSS) ? error.during(`${this.client.name}: ${key}`) : error;
  }
}

function fits(sizeBytes: number | undefined, digest: Digest): boolean {
  return sizeBytes === undefined || sizeBytes === digest.sizeBytes;
}

/** The part of a blob in `range`, from `chunks`, which run from `position` to the blob's end. */
async function* slice(chunks: Chunks, position: number, range: Required<ByteRange>, digest: Digest): Chunks {
  const end = range.offset + range.limit;
  for await (const chunk of chunks) {
    const part = chunk.subarray(Math.max(0, range.offset - position), Math.max(0, end - position));
    position += chunk.length;
    if (position > digest.sizeBytes) throw dataLoss(`the object holds more than ${digest.sizeBytes} bytes`);
    if (part.length > 0) yield part;
    // A response that is read to its end leaves its connection fit for the next request.
    if (position >= end && end < digest.sizeBytes) return;
  }
  if (position < end) throw dataLoss(`the object holds ${position} bytes, not ${digest.sizeBytes}`);
}

async function gather(chunks: Chunks): Promise<Uint8Array> {
  const parts: Uint8Array[] = [];
  for await (const chunk of chunks) parts.push(chunk);
  return Buffer.concat(parts);
}

/** What is wrong with one blob is its answer. What is wrong with the cluster fails the whole batch at once. */
function ownFailure(cause: unknown): StatusError {
  const error = StatusError.from(cause);
  const isOwn = [Code.NOT_FOUND, Code.DATA_LOSS, Code.INVALID_ARGUMENT].some((code) => code === error.code);
  if (isOwn || error.isTransient) return error;
  throw error;
}

/** The first failure ends the rest. */
async function inParallel<Item, Answer>(
  items: readonly Item[],
  call: Call,
  work: (item: Item, call: Call) => Promise<Answer>,
): Promise<Answer[]> {
  call.signal.throwIfAborted();
  const batch = new AbortController();
  setMaxListeners(0, batch.signal);
  const follow = (): void => batch.abort(call.signal.reason);
  call.signal.addEventListener('abort', follow);
  const own = { ...call, signal: batch.signal };
  const answers = new Array<Answer>(items.length);
  const queue = items.entries();
  const drain = async (): Promise<void> => {
    for (const [index, item] of queue) {
      batch.signal.throwIfAborted();
      answers[index] = await work(item, own);
    }
  };
  try {
    await Promise.all(Array.from({ length: Math.min(items.length, MAX_PARALLEL) }, drain));
    return answers;
  } catch (error) {
    batch.abort(error);
    throw error;
  } finally {
    call.signal.removeEventListener('abort', follow);
  }
}
