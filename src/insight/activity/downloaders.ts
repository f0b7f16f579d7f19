import { readFile } from 'node:fs/promises';
import { LRUCache } from 'lru-cache';
import type { Clock } from '../../base/clock.js';
import type { admin } from '../../reapi/messages.js';
import type { MountDownload } from '../../vfs/mount-meters.js';

const MAX_PROCESSES = 256;
const LISTED_FOR_MS = 60_000;
/** Short, since `exec` changes a process's name, and ids are used again. */
const IDENTITY_FOR_MS = 1000;
const UNKNOWN: Identity = { pid: 0, name: '' };

interface Identity {
  readonly pid: number;
  readonly name: string;
}

interface Downloader extends Identity {
  waiting: number;
  blobs: number;
  sizeBytes: number;
  path: string;
  activeAtMs: number;
}

/** Which processes make the mount download. */
export class Downloaders {
  private readonly identities = new LRUCache<number, Promise<Identity>>({
    max: MAX_PROCESSES,
    ttl: IDENTITY_FOR_MS,
  });
  private readonly processes = new LRUCache<string, Downloader>({ max: MAX_PROCESSES });
  /** By digest. The kernel bounds the requests that wait. */
  private readonly paths = new Map<string, string>();

  constructor(private readonly clock: Clock) {}

  /** Gives what to call once the wait is over. */
  begin({ digest, path, threadId }: MountDownload): (hasArrived: boolean) => void {
    this.paths.set(digest.key, path);
    const found = this.identityOf(threadId).then((identity) => {
      const downloader = this.downloaderOf(identity);
      downloader.waiting++;
      downloader.path = path;
      return downloader;
    });
    return (hasArrived) => {
      this.paths.delete(digest.key);
      void found.then((downloader) => {
        downloader.waiting--;
        downloader.activeAtMs = this.clock.nowMs();
        if (!hasArrived) return;
        downloader.blobs++;
        downloader.sizeBytes += digest.sizeBytes;
      });
    };
  }

  /** Where in the mount a blob is waited for, by its `Digest.key`. */
  pathOf(key: string): string | undefined {
    return this.paths.get(key);
  }

  /** Those that wait come first, then those that have got the most. */
  list(): admin.IDownloadingProcess[] {
    return [...this.processes.values()]
      .filter((downloader) => this.isListed(downloader))
      .sort((a, b) => Math.sign(b.waiting) - Math.sign(a.waiting) || b.sizeBytes - a.sizeBytes)
      .map((downloader) => ({ ...downloader }));
  }

  private isListed({ waiting, activeAtMs }: Downloader): boolean {
    return waiting > 0 || this.clock.nowMs() - activeAtMs < LISTED_FOR_MS;
  }

  private downloaderOf(identity: Identity): Downloader {
    const key = `${identity.pid} ${identity.name}`;
    const known = this.processes.get(key);
    if (known && this.isListed(known)) return known;
    const downloader = { ...identity, waiting: 0, blobs: 0, sizeBytes: 0, path: '', activeAtMs: 0 };
    this.processes.set(key, downloader);
    return downloader;
  }

  private identityOf(threadId: number): Promise<Identity> {
    if (threadId === 0) return Promise.resolve(UNKNOWN);
    let identity = this.identities.get(threadId);
    if (!identity) this.identities.set(threadId, (identity = identify(threadId)));
    return identity;
  }
}

/**
 * Reads `status` and `comm` alone. `cmdline`, `exe` and `cwd` can wait for a process that is faulting in a page of
 * the mount, and so for us.
 */
async function identify(threadId: number): Promise<Identity> {
  try {
    const status = await readFile(`/proc/${threadId}/status`, 'latin1');
    const pid = Number(/^Tgid:\s*(\d+)$/m.exec(status)?.[1] ?? threadId);
    return { pid, name: (await readFile(`/proc/${pid}/comm`, 'utf8')).replace(/\n$/, '') };
  } catch {
    // It has ended, or is hidden from this user.
    return { pid: threadId, name: '' };
  }
}
