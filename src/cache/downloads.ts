import type { Clock } from '../base/clock.js';
import { StatusError, cancelled, unavailable } from '../base/status-error.js';
import type { Digest } from '../reapi/digest.js';
import type { BlobStore } from '../store/blob-store.js';
import { type BlobSource, Download } from './download.js';
import { RunningBatches } from './running-batches.js';

/** How long a download outlives its last reader, so that a retry rejoins it. */
const LINGER_MS = 30_000;
const MAX_LINGERING = 16;
// A reader waits for another route's download while that moves, but not so long that Bazel gives up.
const OTHER_ROUTE_SILENCE_MS = 1000;
const OTHER_ROUTE_TOTAL_MS = 20_000;

/** The downloads under way, and who reads them. */
export class Downloads {
  readonly batches = new RunningBatches();
  private readonly byDigest = new Map<string, Download[]>();
  private readonly readerCounts = new Map<Download, number>();
  /** Oldest first, each with what ends its countdown. */
  private readonly lingering = new Map<Download, AbortController>();
  private readonly cancellations = new Set<Promise<void>>();
  private isClosed = false;

  constructor(
    private readonly store: BlobStore,
    private readonly clock: Clock,
  ) {}

  /** Whether any route is fetching the blob, alone or in a batch. */
  has(digest: Digest): boolean {
    return this.byDigest.has(digest.key) || this.batches.has(digest);
  }

  /** Pair with `leave`. */
  join(digest: Digest, source: BlobSource): Download {
    if (this.isClosed) throw unavailable('clientd is stopping');
    const download = this.find(digest, source) ?? this.create(digest, source);
    this.stopLingering(download);
    this.readerCounts.set(download, (this.readerCounts.get(download) ?? 0) + 1);
    return download;
  }

  leave(download: Download): void {
    const count = this.readerCounts.get(download);
    if (count === undefined) return;
    this.readerCounts.set(download, count - 1);
    if (count > 1) return;
    const isWorthKeeping = download.state === 'running' || download.readableBytes > 0;
    if (isWorthKeeping) this.linger(download);
    else this.cancel(download);
  }

  /** The download of another route that a reader should wait for, unless its own route has one. */
  ofOtherRoute(digest: Digest, source: BlobSource): Download | undefined {
    if (this.find(digest, source)) return undefined;
    return this.byDigest.get(digest.key)?.find((download) => download.state === 'running');
  }

  /**
   * Gives another route's download the chance to store the blob. The reader takes no unverified byte from it, and
   * so loses only a little time if it fails.
   */
  async waitFor(other: Download, signal: AbortSignal): Promise<void> {
    const giveUpAtMs = this.clock.nowMs() + OTHER_ROUTE_TOTAL_MS;
    try {
      while (other.state === 'running' && this.clock.nowMs() < giveUpAtMs) {
        const silence = new AbortController();
        const stop = (): void => silence.abort();
        const timer = setTimeout(stop, OTHER_ROUTE_SILENCE_MS);
        signal.addEventListener('abort', stop);
        await other.nextChange(signal.aborted ? signal : silence.signal).finally(() => {
          clearTimeout(timer);
          signal.removeEventListener('abort', stop);
        });
      }
    } catch {
      if (signal.aborted) throw StatusError.from(signal.reason);
    }
  }

  async close(): Promise<void> {
    this.isClosed = true;
    for (const download of this.readerCounts.keys()) this.cancel(download);
    await Promise.all(this.cancellations);
  }

  private find(digest: Digest, { cluster, routeKey }: BlobSource): Download | undefined {
    return this.byDigest
      .get(digest.key)
      ?.find(({ source }) => source.cluster === cluster && source.routeKey === routeKey);
  }

  private create(digest: Digest, source: BlobSource): Download {
    const download: Download = new Download(digest, source, this.store, () => this.forget(download));
    this.byDigest.set(digest.key, [...(this.byDigest.get(digest.key) ?? []), download]);
    return download;
  }

  private linger(download: Download): void {
    const countdown = new AbortController();
    this.lingering.set(download, countdown);
    const expire = (): void => {
      if (!countdown.signal.aborted) this.cancel(download);
    };
    this.clock.sleep(LINGER_MS, countdown.signal).then(expire, () => {});
    const [oldest] = this.lingering.keys();
    if (oldest && this.lingering.size > MAX_LINGERING) this.cancel(oldest);
  }

  private stopLingering(download: Download): void {
    this.lingering.get(download)?.abort();
    this.lingering.delete(download);
  }

  private cancel(download: Download): void {
    this.forget(download);
    const reason = this.isClosed
      ? unavailable('clientd is stopping')
      : cancelled('nobody reads the blob any more');
    const done = download.cancel(reason).finally(() => this.cancellations.delete(done));
    this.cancellations.add(done);
  }

  private forget(download: Download): void {
    this.stopLingering(download);
    this.readerCounts.delete(download);
    const { key } = download.digest;
    const others = this.byDigest.get(key)?.filter((other) => other !== download) ?? [];
    if (others.length > 0) this.byDigest.set(key, others);
    else this.byDigest.delete(key);
  }
}
