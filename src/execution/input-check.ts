import { setImmediate } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { type StatusError, failedPrecondition } from '../base/status-error.js';
import { walkDirectories } from '../cache/walk-directories.js';
import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import { Digest } from '../reapi/digest.js';
import { MAX_STRUCTURE_BYTES } from '../reapi/directory.js';
import { pack, rpc } from '../reapi/messages.js';
import type { BlobStore, UseMark } from '../store/blob-store.js';

const MAX_CHECKED_DIRECTORIES = 100_000;
/** Keeps the answer within the 4 MiB that clients take. */
const MAX_VIOLATIONS = 20_000;
const BLOBS_PER_BATCH = 2048;

/** The failure that tells a client what to upload before it tries again. */
export function missingInputs(digests: readonly Digest[]): StatusError {
  const subjects = [...new Set(digests.map((digest) => `blobs/${digest.toString()}`))];
  const violations = subjects.slice(0, MAX_VIOLATIONS).map((subject) => ({ type: 'MISSING', subject }));
  const others = subjects.length > 1 ? ` and ${subjects.length - 1} more` : '';
  return failedPrecondition(`the action needs blobs that are not in the cache: ${subjects[0]}${others}`, {
    details: [pack(rpc.PreconditionFailure, { violations })],
  });
}

export interface CheckedInputs {
  readonly missing: readonly Digest[];
  /** Until this is called, the inputs are safe from eviction. */
  release(): void;
}

/** Finds what an input root lacks in the store, at no cost for the folders that it has found whole before. */
export class InputCheck {
  private readonly checked = new LRUCache<string, UseMark>({ max: MAX_CHECKED_DIRECTORIES });

  /** `blobs` reads `store`, and nothing beyond it. */
  constructor(
    private readonly store: BlobStore,
    private readonly blobs: Pick<BlobAccess, 'readBatch' | 'findMissing'>,
  ) {}

  async check(root: Digest, call: Call): Promise<CheckedInputs> {
    const { marks } = this.store;
    const { missing, mark } = await this.walk(root, call);
    if (missing.length > 0) return { missing, release: () => {} };

    const ended = new AbortController();
    const releases: (() => void)[] = [];
    const release = (): void => {
      ended.abort(null);
      for (const each of releases.splice(0)) each();
    };
    const holdEach = (): Promise<Digest[]> =>
      this.holdEach(root, releases, { ...call, signal: ended.signal });
    if (marks.isIntact(mark)) {
      releases.push(marks.fence(mark, async () => void (await holdEach())));
      return { missing, release };
    }
    // Eviction overtook the walk.
    try {
      return { missing: await holdEach(), release };
    } catch (error) {
      release();
      throw error;
    }
  }

  private async walk(root: Digest, call: Call): Promise<{ missing: Digest[]; mark: UseMark }> {
    const { marks } = this.store;
    const mark = { sequence: Infinity, addedBytes: Infinity };
    const include = ({ sequence, addedBytes }: UseMark): void => {
      mark.sequence = Math.min(mark.sequence, sequence);
      mark.addedBytes = Math.min(mark.addedBytes, addedBytes);
    };
    const isChecked = (directory: Digest): boolean => {
      const known = this.checked.get(directory.key);
      if (!known || !marks.isFresh(known)) return false;
      include(known);
      return true;
    };
    const missing: Digest[] = [];
    const walked: Digest[] = [];
    for await (const batch of this.batches(root, missing, call, isChecked, walked)) {
      missing.push(...(await this.blobs.findMissing(batch, call)));
      if (missing.length >= MAX_VIOLATIONS) break;
      include(await marks.use(batch));
    }
    if (missing.length === 0) for (const { key } of walked) this.checked.set(key, mark);
    return { missing, mark };
  }

  private async holdEach(root: Digest, releases: (() => void)[], call: Call): Promise<Digest[]> {
    const missing: Digest[] = [];
    for await (const batch of this.batches(root, missing, call)) {
      call.signal.throwIfAborted();
      for (const digest of batch) releases.push(this.store.hold(digest));
      missing.push(...(await this.blobs.findMissing(batch, call)));
    }
    return missing;
  }

  /** The blobs under `root`, but for the folders that it `skips`. Each other folder joins `walked` or `missing`. */
  private async *batches(
    root: Digest,
    missing: Digest[],
    call: Call,
    skips?: (directory: Digest) => boolean,
    walked?: Digest[],
  ): AsyncIterable<Digest[]> {
    const batch: Digest[] = [];
    const directories = walkDirectories(this.blobs, [root], call, MAX_STRUCTURE_BYTES, skips);
    for await (const { digest, found } of directories) {
      if (!found) {
        missing.push(digest);
        continue;
      }
      walked?.push(digest);
      batch.push(digest);
      for (const file of found.message.files) batch.push(Digest.fromMessage(root.fn, file.digest));
      while (batch.length >= BLOBS_PER_BATCH) {
        yield batch.splice(0, BLOBS_PER_BATCH);
        // The store answers at once, and the mount must not wait for a whole walk.
        await setImmediate();
      }
    }
    if (batch.length > 0) yield batch;
  }
}
