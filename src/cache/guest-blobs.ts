import { Code, StatusError, invalidArgument, notFound } from '../base/status-error.js';
import type { Blob, ByteRange } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import { Digest } from '../reapi/digest.js';
import type { OpenBlob } from '../store/blob-store.js';
import { isOffline } from '../upstream/offline-error.js';
import type { Provenance } from './provenance.js';
import type { Route, RouteBlobs } from './route.js';
import { verifiedChunks } from '../reapi/verified-chunks.js';
import { REQUEST_METADATA } from '../reapi/request-metadata.js';

/** A cluster hears which build a guest's call belongs to, and no other header of theirs. */
export function guestCall(call: Call): Call {
  const metadata = call.headers.get(REQUEST_METADATA);
  return { ...call, headers: new Map(metadata && [[REQUEST_METADATA, metadata]]) };
}

function absent(digest: Digest): StatusError {
  return notFound(`blob ${digest.toString()} is not in the cache`);
}

function mismatch(digest: Digest): StatusError {
  return invalidArgument(`the bytes sent for blob ${digest.toString()} do not have that digest`);
}

/**
 * A shared route's own blobs: those that were given to it, and those that its cluster has. The store holds every
 * route's, so it is asked only about these, and any other blob is missing whether it is here or not.
 */
export class GuestBlobs implements RouteBlobs {
  constructor(
    private readonly route: Route,
    private readonly given: Provenance,
    private readonly mayWrite: boolean,
  ) {}

  async open(digest: Digest, call: Call): Promise<OpenBlob> {
    if ((await this.hidden([digest], call)).size > 0) throw absent(digest);
    return this.route.blobs.open(digest, guestCall(call));
  }

  async *read(digest: Digest, range: ByteRange, call: Call): AsyncIterable<Uint8Array> {
    if ((await this.hidden([digest], call)).size > 0) throw absent(digest);
    yield* this.route.blobs.read(digest, range, guestCall(call));
  }

  async readBatch(digests: readonly Digest[], call: Call): Promise<(Uint8Array | StatusError)[]> {
    const hidden = await this.hidden(digests, call);
    const shown = digests.filter(({ key }) => !hidden.has(key));
    const answers = await this.route.blobs.readBatch(shown, guestCall(call));
    let next = 0;
    return digests.map((digest) => (hidden.has(digest.key) ? undefined : answers[next++]) ?? absent(digest));
  }

  async findMissing(digests: readonly Digest[], call: Call): Promise<Digest[]> {
    const hidden = await this.hidden(digests, call).catch((error: unknown) => {
      if (!isOffline(error)) throw error;
      // So a guest hands over what it has, as the owner does.
      const unknown = this.notGiven(digests).filter((digest) => !this.isKnownUpstream(digest));
      return new Set(unknown.map(({ key }) => key));
    });
    const shown = digests.filter(({ key }) => !hidden.has(key));
    const missing = new Set(
      (await this.route.blobs.findMissing(shown, guestCall(call))).map(({ key }) => key),
    );
    return digests.filter(({ key }) => hidden.has(key) || missing.has(key));
  }

  /** The bytes are checked here, since a route need not look at those of a blob that it already has. */
  async write(digest: Digest, chunks: AsyncIterable<Uint8Array>, call: Call): Promise<void> {
    this.checkMayWrite();
    let provenBytes = 0;
    async function* proven(): AsyncIterable<Uint8Array> {
      for await (const chunk of verifiedChunks(digest, chunks, invalidArgument)) {
        provenBytes += chunk.length;
        yield chunk;
      }
    }
    await this.route.blobs.write(digest, proven(), guestCall(call));
    if (provenBytes === digest.sizeBytes) await this.given.addAll([digest]);
  }

  async writeBatch(blobs: readonly Blob[], call: Call): Promise<(StatusError | undefined)[]> {
    this.checkMayWrite();
    const proven = blobs.filter(({ digest, bytes }) => Digest.of(digest.fn, bytes).equals(digest));
    const failures = await this.route.blobs.writeBatch(proven, guestCall(call));
    await this.given.addAll(proven.filter((_, index) => !failures[index]).map(({ digest }) => digest));
    const outcomes = new Map(proven.map((blob, index) => [blob, failures[index]]));
    return blobs.map((blob) => (outcomes.has(blob) ? outcomes.get(blob) : mismatch(blob.digest)));
  }

  isKnownUpstream(digest: Digest): boolean {
    return this.route.blobs.isKnownUpstream(digest);
  }

  findMissingUpstream(digests: readonly Digest[], call: Call): Promise<Digest[]> {
    return this.route.blobs.findMissingUpstream(digests, guestCall(call));
  }

  async repair(): Promise<Digest[]> {
    return [];
  }

  checkMayWrite(): void {
    if (!this.mayWrite) throw new StatusError(Code.PERMISSION_DENIED, 'you may only read from this cache');
  }

  private notGiven(digests: readonly Digest[]): Digest[] {
    return digests.filter((digest) => !digest.isEmpty && !this.given.has(digest));
  }

  /** The keys of the digests that are not the route's. */
  private async hidden(digests: readonly Digest[], call: Call): Promise<Set<string>> {
    const unknown = this.notGiven(digests);
    const missing = unknown.length > 0 ? await this.findMissingUpstream(unknown, call) : [];
    return new Set(missing.map(({ key }) => key));
  }
}
