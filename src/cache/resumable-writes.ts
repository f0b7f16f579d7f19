import { LRUCache } from 'lru-cache';
import { Code, StatusError, invalidArgument } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { WriteName } from '../reapi/resource-name.js';
import { ResumableWrite } from './resumable-write.js';
import type { Route } from './route.js';

const MAX_ENDED_NAMES = 1024;

/** Bounds the writes that wait for their client to come back. The oldest goes first. */
export interface PauseLimits {
  readonly count: number;
  /** Of their blobs' whole sizes, which is the room that they hold. */
  readonly sizeBytes: number;
  readonly durationMs: number;
}

const DEFAULT_LIMITS: PauseLimits = { count: 64, sizeBytes: 32 * 1024 ** 3, durationMs: 10 * 60_000 };

/** What one call brings to a write. */
export interface WritePart {
  readonly name: WriteName;
  /** Where its chunks start in the blob. */
  readonly offset: number;
  /** Whether the client broke a rule, so that what it sent is not worth keeping. */
  readonly isSpoilt: boolean;
  chunks(): AsyncIterable<Uint8Array>;
}

/** The unfinished writes, by route and upload name. */
export class ResumableWrites {
  private readonly writes = new Map<string, ResumableWrite>();
  private readonly paused: LRUCache<string, ResumableWrite>;
  private readonly endedNames = new LRUCache<string, true>({ max: MAX_ENDED_NAMES });

  constructor(private readonly limits = DEFAULT_LIMITS) {
    this.paused = new LRUCache({
      max: limits.count,
      maxSize: limits.sizeBytes,
      sizeCalculation: (write) => write.digest.sizeBytes,
      ttl: limits.durationMs,
      ttlAutopurge: true,
      dispose: (write, _key, reason) => {
        if (reason !== 'delete') write.end('its client stayed away');
      },
    });
  }

  /** Nothing if no such write is under way. */
  committedBytes(route: Route, name: WriteName): number | undefined {
    return this.writes.get(keyOf(route, name))?.committedBytes;
  }

  forget(route: Route, name: WriteName): void {
    const key = keyOf(route, name);
    this.writes.get(key)?.end('another write of the same name took over');
    this.writes.delete(key);
    this.paused.delete(key);
  }

  /** Resolves once the route has the blob. A part at offset 0 starts afresh, so no bad progress can stick. */
  async write(route: Route, part: WritePart, call: Call): Promise<void> {
    const key = keyOf(route, part.name);
    const write = part.offset === 0 ? this.start(route, part.name, call) : this.resume(key, part);
    try {
      await write.feed(part.chunks(), part.offset, call);
    } catch (error) {
      if (this.writes.get(key) !== write || write.isFed) throw error;
      if (write.canPause && !part.isSpoilt && write.digest.sizeBytes <= this.limits.sizeBytes) {
        this.paused.set(key, write);
        write.pause();
      } else {
        this.forget(route, part.name);
      }
      throw error;
    }
  }

  private start(route: Route, name: WriteName, call: Call): ResumableWrite {
    this.forget(route, name);
    const key = keyOf(route, name);
    const write = new ResumableWrite(name.digest, route.blobs, call);
    this.writes.set(key, write);
    const remove = (): void => {
      if (this.writes.get(key) === write) this.forget(route, name);
    };
    write.done.then(remove, () => {
      this.endedNames.set(key, true);
      remove();
    });
    return write;
  }

  private resume(key: string, { name, offset }: WritePart): ResumableWrite {
    const write = this.writes.get(key);
    const expected = write?.committedBytes ?? 0;
    if (write && offset <= expected) {
      this.paused.delete(key);
      return write;
    }
    const message = `the write of blob ${name.digest.toString()} has write_offset ${offset} where ${expected} was expected`;
    if (write || !this.endedNames.has(key)) throw invalidArgument(message);
    // The client did nothing wrong, and this code makes it try again.
    throw new StatusError(Code.ABORTED, `${message}, since its progress was dropped; start it again`);
  }
}

function keyOf(route: Route, { uploadId, compressor, digest }: WriteName): string {
  return JSON.stringify([route.key, uploadId, compressor, digest.toString()]);
}
