import { type Stats, closeSync } from 'node:fs';
import { LRUCache } from 'lru-cache';
import { Code, hasCode } from '../base/status-error.js';
import type { Digest } from '../reapi/digest.js';
import { MAX_LOOP_HASH_BYTES } from '../reapi/stream-hasher.js';
import type { IndexEntry } from './blob-index.js';
import type { OpenBlob } from './blob-store.js';
import { FileBlob, MemoryBlob } from './open-blobs.js';
import { hashStoredFile, keepRemains } from './recovery.js';
import { fitsSeal, inlineSeal, isUnchanged, looseSeal, settledSeal } from './seal.js';
import { SharedFile } from './shared-file.js';
import type { StoreParts } from './store-parts.js';

const MAX_WAITING_CHECKS = 16 * 1024;
const MAX_UNSAVED_SEALS = 16 * 1024;
const PARALLEL_CHECKS = 4;

/** Lets only right bytes out of the store. A blob whose seal does not fit is hashed again, and kept or dropped. */
export class Inspector {
  private readonly checks = new Map<string, Promise<void>>();
  private readonly lanes = Array.from({ length: PARALLEL_CHECKS }, () => Promise.resolve());
  /** By id: new seals, until they are committed. On a full disk they stay. */
  private readonly unsavedSeals = new LRUCache<number, number>({ max: MAX_UNSAVED_SEALS });
  private readonly dropping = new Map<number, Promise<void>>();

  constructor(
    private readonly parts: StoreParts,
    private readonly isHeld: (digest: Digest) => boolean,
  ) {}

  /** Nothing if the blob is damaged, or is being hashed in the background. */
  open(entry: IndexEntry): OpenBlob | undefined {
    const { digest, row } = entry;
    if (this.dropping.has(row.id)) return undefined;
    if (row.place !== 'inline') return this.openFile(entry);
    const bytes = this.parts.index.inlineBytes(row);
    if (bytes?.length === digest.sizeBytes) {
      if (inlineSeal(bytes) === row.seal || digest.fn.hash(bytes) === digest.hash)
        return new MemoryBlob(digest, bytes);
    }
    void this.drop(entry);
    return undefined;
  }

  /** Whether `open` would give the blob. */
  isSound(entry: IndexEntry): boolean {
    const { digest, row } = entry;
    if (this.dropping.has(row.id)) return false;
    if (row.place === 'inline') {
      if (this.parts.index.inlineSealOf(row, digest.sizeBytes) === (row.seal ?? NaN)) return true;
    } else {
      const file = this.parts.files.stat(row);
      if (file?.stats.size === digest.sizeBytes && fitsSeal(file.stats, this.sealOf(entry))) return true;
    }
    const blob = this.open(entry);
    blob?.close();
    return blob !== undefined;
  }

  /** Hashes a blob whatever its seal says, and seals it anew if it is right. */
  async isIntact(entry: IndexEntry): Promise<boolean> {
    const { digest, row } = entry;
    if (this.dropping.has(row.id)) return false;
    if (row.place === 'inline') {
      const bytes = this.parts.index.inlineBytes(row);
      return bytes?.length === digest.sizeBytes && digest.fn.hash(bytes) === digest.hash;
    }
    const stats = await hashStoredFile(this.parts, entry);
    if (stats && !fitsSeal(stats, this.sealOf(entry))) this.reseal(entry, stats);
    return stats !== undefined;
  }

  /** Keeps a blob that is known to be wrong from being served, and leaves the rest to its next reader. */
  unseal({ digest, row }: IndexEntry): Promise<void> {
    this.unsavedSeals.delete(row.id);
    return this.parts.database.transaction(() => this.parts.index.reseal(digest, row.id, undefined));
  }

  /** The background check of a blob, if there is one. Never rejects. */
  checkOf(digest: Digest): Promise<void> | undefined {
    return this.checks.size === 0 ? undefined : this.checks.get(digest.key);
  }

  /** Resolves once the checks begun so far have ended. */
  async idle(): Promise<void> {
    if (this.checks.size > 0) await Promise.all(this.lanes);
  }

  /** Removes a damaged blob. What is left of one that may be the only copy is set aside. Never rejects. */
  drop(entry: IndexEntry): Promise<void> {
    const { database, index, log } = this.parts;
    const { digest, row } = entry;
    // Asked now: the download that replaces the blob holds it too.
    const isHeld = this.isHeld(digest);
    const remove = (): void => {
      if (index.find(digest)?.id !== row.id) return;
      keepRemains(this.parts, entry, isHeld);
      index.remove(digest, row.id);
    };
    const dropped =
      this.dropping.get(row.id) ??
      database
        .transaction(remove)
        .catch((err: unknown) => log.warn({ err }, 'could not drop a damaged blob'))
        .finally(() => this.dropping.delete(row.id));
    this.dropping.set(row.id, dropped);
    return dropped;
  }

  private openFile(entry: IndexEntry): OpenBlob | undefined {
    const { digest, row } = entry;
    const opened = this.parts.files.open(row, digest.sizeBytes);
    if (!opened) {
      void this.drop(entry);
      return undefined;
    }
    const { fd, stats } = opened;
    let seal = this.sealOf(entry);
    const isSealed = fitsSeal(stats, seal);
    if (!isSealed && digest.sizeBytes > MAX_LOOP_HASH_BYTES) {
      closeSync(fd);
      this.startCheck(entry);
      return undefined;
    }
    const file = new SharedFile(fd);
    try {
      if (!isSealed && !hasHash(file, digest)) {
        file.close();
        void this.drop(entry);
        return undefined;
      }
    } catch (error) {
      file.close();
      throw error;
    }
    if (!isSealed) seal = this.reseal(entry, stats);
    return new FileBlob(digest, file, {
      isUnchanged: () => isUnchanged(stats, file.stat(), seal),
      onDamage: () => void this.drop(entry),
    });
  }

  private startCheck(entry: IndexEntry): void {
    const { key } = entry.digest;
    if (this.checks.has(key) || this.checks.size >= MAX_WAITING_CHECKS) return;
    const { closing, log } = this.parts;
    const run = async (): Promise<void> => {
      try {
        closing.throwIfAborted();
        if (!(await this.isIntact(entry))) await this.drop(entry);
      } catch (err) {
        if (!closing.aborted) log.warn({ err, digest: entry.digest.toString() }, 'could not check a blob');
      }
      this.checks.delete(key);
    };
    const lane = entry.row.id % PARALLEL_CHECKS;
    const check = (this.lanes[lane] ?? Promise.resolve()).then(run);
    this.lanes[lane] = check;
    this.checks.set(key, check);
  }

  private sealOf({ row }: IndexEntry): number | undefined {
    return this.unsavedSeals.get(row.id) ?? row.seal;
  }

  private reseal({ digest, row }: IndexEntry, stats: Stats): number {
    const { database, index } = this.parts;
    const seal = row.place === 'synced' ? settledSeal(stats) : looseSeal(stats);
    this.unsavedSeals.set(row.id, seal);
    database
      .transaction(() => index.reseal(digest, row.id, seal))
      .then(
        () => this.unsavedSeals.peek(row.id) === seal && this.unsavedSeals.delete(row.id),
        () => {},
      );
    return seal;
  }
}

function hasHash(file: SharedFile, digest: Digest): boolean {
  const bytes = Buffer.allocUnsafe(digest.sizeBytes);
  try {
    file.readSync(bytes, bytes.length, 0);
  } catch (error) {
    if (hasCode(error, Code.DATA_LOSS)) return false;
    throw error;
  }
  return digest.fn.hash(bytes) === digest.hash;
}
