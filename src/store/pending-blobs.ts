import { setTimeout } from 'node:timers/promises';
import type { Log } from '../base/log.js';
import type { Digest } from '../reapi/digest.js';

const MAX_BYTES = 8 * 1024 * 1024;
const MAX_BLOBS = 4096;
/** Long enough that a program's serial reads share a commit. */
const GATHER_MS = 10;

/** Verified blobs that are served from memory until their commit is through. */
export class PendingBlobs {
  private readonly blobs = new Map<string, { bytes: Buffer; ended: Promise<void> }>();
  private totalBytes = 0;
  private gathering: Promise<void> | undefined;

  constructor(private readonly log: Log) {}

  get isEmpty(): boolean {
    return this.blobs.size === 0;
  }

  get(digest: Digest): Buffer | undefined {
    return this.isEmpty ? undefined : this.blobs.get(digest.key)?.bytes;
  }

  hasRoomFor(digest: Digest): boolean {
    return this.blobs.size < MAX_BLOBS && this.totalBytes + digest.sizeBytes <= MAX_BYTES;
  }

  /** A blob whose `commit` fails is simply not cached. */
  add(digest: Digest, bytes: Buffer, commit: () => Promise<void>): void {
    this.gathering ??= setTimeout(GATHER_MS).then(() => (this.gathering = undefined));
    const ended = this.gathering
      .then(commit)
      .catch((err: unknown) =>
        this.log.warn({ err, digest: digest.toString() }, 'could not store a download'),
      )
      .finally(() => {
        this.blobs.delete(digest.key);
        this.totalBytes -= digest.sizeBytes;
      });
    this.blobs.set(digest.key, { bytes, ended });
    this.totalBytes += digest.sizeBytes;
  }

  /** Resolves once those that are pending now are stored or given up. */
  async settled(): Promise<void> {
    await Promise.all([...this.blobs.values()].map(({ ended }) => ended));
  }
}
