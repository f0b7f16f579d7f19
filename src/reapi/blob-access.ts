import type { StatusError } from '../base/status-error.js';
import type { Call } from './call.js';
import type { Digest } from './digest.js';

export interface ByteRange {
  readonly offset: number;
  /** The most bytes to return. Without it, the read goes to the blob's end. */
  readonly limit?: number;
}

export const WHOLE_BLOB: ByteRange = { offset: 0 };

export interface Blob {
  readonly digest: Digest;
  readonly bytes: Uint8Array;
}

/** A content-addressed store, wherever it is. The digests of one call share one digest function. */
export interface BlobAccess {
  /** Fails with NOT_FOUND for a missing blob, and with OUT_OF_RANGE for an offset past its end. */
  read(digest: Digest, range: ByteRange, call: Call): AsyncIterable<Uint8Array>;
  /** One answer for each digest, in order. For blobs small enough to hold in memory together. */
  readBatch(digests: readonly Digest[], call: Call): Promise<(Uint8Array | StatusError)[]>;
  /** Resolves once the blob is whole, verified and stored. Wrong bytes are INVALID_ARGUMENT. */
  write(digest: Digest, chunks: AsyncIterable<Uint8Array>, call: Call): Promise<void>;
  /** One answer for each blob, in order: nothing if it was stored. */
  writeBatch(blobs: readonly Blob[], call: Call): Promise<(StatusError | undefined)[]>;
  findMissing(digests: readonly Digest[], call: Call): Promise<Digest[]>;
}
