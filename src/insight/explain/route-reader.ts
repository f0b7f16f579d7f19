import { LRUCache } from 'lru-cache';
import { untilAborted } from '../../base/clock.js';
import { Code, StatusError, hasCode, notFound } from '../../base/status-error.js';
import type { Routes } from '../../cache/route.js';
import { ownCall } from '../../reapi/call.js';
import type { Digest } from '../../reapi/digest.js';
import { type Directory, parseDirectory } from '../../reapi/directory.js';
import type { BlobStore, OpenBlob } from '../../store/blob-store.js';
import type { Inquiry } from './inquiry.js';

const MAX_BLOB_BYTES = 16 * 1024 * 1024;
const MAX_CACHED_BYTES = 8 * 1024 * 1024;
const CLUSTER_TIMEOUT_MS = 5000;
/** From the inquiry's start. A slow cluster would otherwise take a round trip for each of many actions. */
const DOWNLOAD_UNTIL_MS = 30_000;

/** Reads the blobs of past actions, from the store or their cluster. A cluster that fails is asked no more. */
export class RouteReader {
  private readonly failedRoutes = new Set<string>();
  /** Actions share most of their folders. */
  private readonly directories = new LRUCache<string, Directory>({ maxSize: MAX_CACHED_BYTES });

  constructor(
    private readonly store: BlobStore,
    private readonly routes: Pick<Routes, 'byKey'>,
    private readonly inquiry: Inquiry,
  ) {}

  /** NOT_FOUND if it cannot be had, for whatever reason. */
  async read(routeKey: string, digest: Digest): Promise<Buffer> {
    await this.inquiry.pause();
    if (digest.isEmpty) return Buffer.alloc(0);
    const isSmall = digest.sizeBytes <= MAX_BLOB_BYTES;
    const blob = isSmall && (this.store.open(digest) ?? (await this.download(routeKey, digest)));
    if (!blob) throw notFound(`${digest.toString()} is not at hand`);
    try {
      const bytes = Buffer.alloc(digest.sizeBytes);
      await blob.read(bytes, 0);
      return bytes;
    } finally {
      blob.close();
    }
  }

  async directory(routeKey: string, digest: Digest): Promise<Directory> {
    const known = this.directories.get(digest.key);
    if (known) return known;
    const directory = parseDirectory(digest.fn, await this.read(routeKey, digest));
    this.directories.set(digest.key, directory, { size: digest.sizeBytes + 1 });
    return directory;
  }

  /** Nothing if `work` meets a blob that is missing or malformed: then there is only less to tell. */
  async attempt<T>(work: () => Promise<T>): Promise<T | undefined> {
    try {
      return await work();
    } catch (error) {
      this.inquiry.signal.throwIfAborted();
      if (error instanceof StatusError) return undefined;
      throw error;
    }
  }

  private async download(routeKey: string, digest: Digest): Promise<OpenBlob | undefined> {
    if (routeKey === '' || this.failedRoutes.has(routeKey)) return undefined;
    if (this.inquiry.elapsedMs > DOWNLOAD_UNTIL_MS) {
      this.inquiry.note('There was no time to ask clusters for every action.');
      return undefined;
    }
    const timeout = new AbortController();
    const timer = setTimeout(() => timeout.abort(), CLUSTER_TIMEOUT_MS);
    const call = ownCall(AbortSignal.any([this.inquiry.signal, timeout.signal]));
    try {
      const { blobs } = this.routes.byKey(routeKey);
      // Many were never uploaded, and a failed download would be taken for a loss.
      const missing = await untilAborted(blobs.findMissingUpstream([digest], call), call.signal);
      return missing.length > 0 ? undefined : await blobs.open(digest, call);
    } catch (error) {
      this.inquiry.signal.throwIfAborted();
      if (hasCode(error, Code.NOT_FOUND) || this.failedRoutes.has(routeKey)) return undefined;
      this.failedRoutes.add(routeKey);
      const reason = timeout.signal.aborted ? 'it did not answer in time' : StatusError.from(error).message;
      this.inquiry.note(`A cluster could not be read, so only what is on this machine was used: ${reason}.`);
      return undefined;
    } finally {
      clearTimeout(timer);
    }
  }
}
