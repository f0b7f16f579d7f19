import { Histogram } from '../base/histogram.js';
import type { Digest } from '../reapi/digest.js';

export interface Counter {
  count: number;
}

/** A blob that something in the mount has begun to wait for. */
export interface MountDownload {
  readonly digest: Digest;
  /** Within the mount. */
  readonly path: string;
  /** The thread that asked first, or 0 if that is not known. */
  readonly threadId: number;
}

/** What the mount has been asked. A driver adds to these for each request, so they are plain numbers. */
export class MountMeters {
  readonly operations = new Map<string, Counter>();
  /** By errno. */
  readonly failures = new Map<number, number>();
  /** Of the requests that could not be answered at once. */
  readonly waits = new Histogram();
  waiting = 0;
  downloads = 0;
  downloadedBytes = 0;
  /** The thread whose request is being handled in this turn of the event loop, else 0. */
  threadId = 0;
  /** Gives what to call once the wait is over. */
  onDownload: ((download: MountDownload) => (hasArrived: boolean) => void) | undefined;

  counterOf(operation: string): Counter {
    let counter = this.operations.get(operation);
    if (!counter) this.operations.set(operation, (counter = { count: 0 }));
    return counter;
  }

  countFailure(errno: number): void {
    this.failures.set(errno, (this.failures.get(errno) ?? 0) + 1);
  }

  /** Gives what to call once the wait is over. */
  beginDownload(digest: Digest, path: string): (hasArrived: boolean) => void {
    const onEnd = this.onDownload?.({ digest, path, threadId: this.threadId });
    return (hasArrived) => {
      if (hasArrived) {
        this.downloads++;
        this.downloadedBytes += digest.sizeBytes;
      }
      onEnd?.(hasArrived);
    };
  }
}
