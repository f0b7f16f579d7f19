import { setMaxListeners } from 'node:events';
import { LRUCache } from 'lru-cache';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { Code, StatusError } from '../base/status-error.js';
import type { Routes } from '../cache/route.js';
import { ownCall } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { checkStructureSize } from '../reapi/directory.js';
import type { BlobStore, OpenBlob } from '../store/blob-store.js';
import { type Awaitable, andThen } from './attributes.js';
import { FailureLog } from './failure-log.js';
import { MountMeters } from './mount-meters.js';
import { StallWatch } from './stall-watch.js';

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
  readonly clock: Clock;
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
/** However little is retried, a first try gets time to connect. */
const MIN_SILENCE_MS = 2000;
/** Parsing more than this for the sake of a guess would hold up real requests. */
const MAX_PEEK_BYTES = 16 * 1024 * 1024;

/** Reads blobs for the mount, whose readers cannot be told to try again. */
export class BlobReader {
  /** Hears when a reader has stopped waiting. */
  onDownloadEnd: (() => void) | undefined;
  readonly meters = new MountMeters();
  private readonly openBlobs = new LRUCache<string, OpenBlob>({
    max: MAX_OPEN_BLOBS,
    ttl: KEEP_OPEN_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
    dispose: (blob) => blob.close(),
  });
  private readonly recentFailures = new LRUCache<string, true>({ max: 4096, ttl: AFTER_FAILURE_MS });
  private readonly watches = new Map<string, StallWatch>();
  private readonly failures: FailureLog;

  constructor(private readonly options: BlobReaderOptions) {
    const { log, clock, signal } = options;
    this.failures = new FailureLog(log, clock);
    signal.addEventListener('abort', () => this.watches.forEach((watch) => watch.abort(signal.reason)));
  }

  /** Whether any reader waits for a blob. */
  get isDownloading(): boolean {
    return this.watches.size > 0;
  }

  isHere({ digest }: BlobAddress): boolean {
    // Only `open` also sees a small blob that is still on its way to the disk.
    const blob = this.options.store.open(digest);
    blob?.close();
    return blob !== undefined;
  }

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

  /** A message, if it is on this disk. */
  peek(address: BlobAddress): Buffer | undefined {
    const { sizeBytes } = address.digest;
    if (sizeBytes > MAX_PEEK_BYTES || !this.isHere(address)) return undefined;
    const bytes = Buffer.allocUnsafe(sizeBytes);
    return this.readIfHere(address, bytes, 0) ? bytes : undefined;
  }

  /** Downloads the blob if need be, and lends it to `use`. `path` is for the log. */
  async withBlob<T>(
    address: BlobAddress,
    path: () => string,
    use: (blob: OpenBlob) => Awaitable<T>,
  ): Promise<T> {
    let blob: OpenBlob;
    try {
      blob = this.options.store.open(address.digest) ?? (await this.download(address, path));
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
    this.reporting(digest, path, () => checkStructureSize(digest, 'the message'));
    const parseLoaded = (bytes: Buffer): T => this.reporting(digest, path, () => parse(bytes));
    const bytes = this.isHere(address) ? Buffer.allocUnsafe(digest.sizeBytes) : undefined;
    const isRead = bytes && this.readIfHere(address, bytes, 0);
    return andThen<Buffer, T>(isRead ? bytes : this.read(address, 0, digest.sizeBytes, path), parseLoaded);
  }

  /** Runs a step that interprets a blob, and reports what it throws. */
  reporting<T>(digest: Digest, path: () => string, step: () => T): T {
    try {
      return step();
    } catch (cause) {
      throw this.report(cause, digest, path());
    }
  }

  /** Logs a failure, which reaches the program as a bare EIO. */
  report(cause: unknown, digest: Digest, path: string): StatusError {
    const error = StatusError.from(cause);
    if (!this.options.signal.aborted) this.failures.add(path, digest, error);
    return new StatusError(error.code, error.message, { cause, errno: 'EIO' });
  }

  close(): void {
    this.openBlobs.clear();
  }

  private async download({ route, digest, isPinned }: BlobAddress, path: () => string): Promise<OpenBlob> {
    const { routes, retryForMs, signal } = this.options;
    signal.throwIfAborted();
    const key = route + digest.key;
    const blobs = routes.byKey(route).blobs;
    // The kernel asks for several parts of a file at once. The first stands for the download.
    const onEnd = this.watches.has(key) ? undefined : this.meters.beginDownload(digest, path());
    let blob: OpenBlob | undefined;
    const watch = this.watches.get(key) ?? this.startWatch(key);
    watch.readers++;
    try {
      blob = await blobs.open(digest, { ...ownCall(watch.signal, retryForMs), observer: watch });
      return blob;
    } catch (cause) {
      const error = StatusError.from(cause);
      if (error.isTransient) this.recentFailures.set(key, true);
      if (isPinned === false && error.code === Code.NOT_FOUND) await blobs.reportLoss?.();
      throw error;
    } finally {
      onEnd?.(blob !== undefined);
      if (--watch.readers === 0) {
        this.watches.delete(key);
        watch.abort(undefined);
        this.onDownloadEnd?.();
      }
    }
  }

  private startWatch(key: string): StallWatch {
    const limitMs = Math.max(this.options.retryForMs, MIN_SILENCE_MS);
    const watch = new StallWatch(this.recentFailures.has(key) ? SHORT_TRY_MS : limitMs, limitMs);
    // One listener for each READ that waits.
    setMaxListeners(0, watch.signal);
    this.watches.set(key, watch);
    return watch;
  }
}
