import { LRUCache } from 'lru-cache';
import type { Log } from '../base/log.js';
import { Code, StatusError } from '../base/status-error.js';
import type { Routes } from '../cache/route.js';
import { ownCall } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { checkStructureSize } from '../reapi/directory.js';
import type { BlobStore, OpenBlob } from '../store/blob-store.js';
import { type Awaitable, andThen } from './attributes.js';

/** Where a lazy file's bytes are. */
export interface BlobAddress {
  /** A `Route.key`. */
  readonly route: string;
  readonly digest: Digest;
  /** Only a file of the writable tree has this. Its blob once existed, unlike any name typed under `cas/`. */
  readonly isPinned?: boolean;
}

export interface BlobReaderOptions {
  readonly store: BlobStore;
  readonly routes: Routes;
  readonly retryForMs: number;
  readonly log: Log;
  /** Aborts when the mount stops. */
  readonly signal: AbortSignal;
}

/** A blob that takes more than one READ stays open between them, so that eviction cannot cut it short. */
const KEEP_OPEN_ABOVE_BYTES = 16 * 1024;
const MAX_OPEN_BLOBS = 64;
const KEEP_OPEN_MS = 5000;
/** The kernel repeats a failed READ at once. For this long after a failure, a try gets little time. */
const AFTER_FAILURE_MS = 2000;
const SHORT_TRY_MS = 500;

/** Reads blobs for the mount, whose readers cannot be told to try again. */
export class BlobReader {
  private readonly openBlobs = new LRUCache<string, OpenBlob>({
    max: MAX_OPEN_BLOBS,
    ttl: KEEP_OPEN_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
    dispose: (blob) => blob.close(),
  });
  private readonly recentFailures = new LRUCache<string, true>({ max: 4096, ttl: AFTER_FAILURE_MS });

  constructor(private readonly options: BlobReaderOptions) {}

  /** Fills `target` if the blob is on this disk, and says whether it was. */
  readIfHere({ digest }: BlobAddress, target: Uint8Array, position: number): boolean {
    const keepsOpen = digest.sizeBytes > KEEP_OPEN_ABOVE_BYTES;
    const kept = keepsOpen ? this.openBlobs.get(digest.key) : undefined;
    const blob = kept ?? this.options.store.open(digest);
    if (!blob) return false;
    if (keepsOpen && !kept) this.openBlobs.set(digest.key, blob);
    try {
      blob.readSync(target, position);
      return true;
    } catch (cause) {
      this.openBlobs.delete(digest.key);
      if (StatusError.from(cause).code === Code.DATA_LOSS) return false;
      throw cause;
    } finally {
      if (!keepsOpen) blob.close();
    }
  }

  /** Downloads the blob if need be, and lends it to `use`. `path` is for the log. */
  async withBlob<T>(
    address: BlobAddress,
    path: () => string,
    use: (blob: OpenBlob) => Awaitable<T>,
  ): Promise<T> {
    let blob: OpenBlob;
    try {
      blob = this.options.store.open(address.digest) ?? (await this.download(address));
    } catch (cause) {
      throw this.report(cause, address.digest, path());
    }
    try {
      return await use(blob);
    } finally {
      blob.close();
    }
  }

  async read(address: BlobAddress, position: number, length: number, path: () => string): Promise<Buffer> {
    return this.withBlob(address, path, (blob) => {
      const bytes = Buffer.allocUnsafe(length);
      blob.readSync(bytes, position);
      return bytes;
    });
  }

  /** Loads a Directory, Tree or other message. What `parse` refuses is logged like a failed download. */
  load<T>(address: BlobAddress, path: () => string, parse: (bytes: Buffer) => T): Awaitable<T> {
    const { digest } = address;
    const reporting = <U>(step: () => U): U => {
      try {
        return step();
      } catch (cause) {
        throw this.report(cause, digest, path());
      }
    };
    reporting(() => checkStructureSize(digest, 'the message'));
    const bytes = Buffer.allocUnsafe(digest.sizeBytes);
    const loading = this.readIfHere(address, bytes, 0) ? bytes : this.read(address, 0, bytes.length, path);
    return andThen<Buffer, T>(loading, (loaded) => reporting(() => parse(loaded)));
  }

  close(): void {
    this.openBlobs.clear();
  }

  private async download({ route, digest, isPinned }: BlobAddress): Promise<OpenBlob> {
    const { routes, retryForMs, signal } = this.options;
    const key = route + digest.key;
    const blobs = routes.byKey(route).blobs;
    if (this.recentFailures.has(key))
      return blobs.open(digest, ownCall(AbortSignal.timeout(SHORT_TRY_MS), 0));
    try {
      return await blobs.open(digest, ownCall(signal, retryForMs));
    } catch (cause) {
      if (StatusError.from(cause).isTransient) this.recentFailures.set(key, true);
      if (isPinned === false && StatusError.from(cause).code === Code.NOT_FOUND) await blobs.reportLoss?.();
      throw cause;
    }
  }

  /** Logs a failure, which reaches the program as a bare EIO. */
  private report(cause: unknown, digest: Digest, path: string): StatusError {
    const { code, message } = StatusError.from(cause);
    if (!this.options.signal.aborted) {
      this.options.log.error(
        { path, digest: digest.toString(), cause: message },
        'cannot read from the mount',
      );
    }
    return new StatusError(code, message, { cause, errno: 'EIO' });
  }
}
