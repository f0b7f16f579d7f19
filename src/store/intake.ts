import { openSync, writeFileSync } from 'node:fs';
import { chmod, copyFile, link, readFile, stat } from 'node:fs/promises';
import { errnoOf } from '../base/status-error.js';
import type { Digest } from '../reapi/digest.js';
import { asBuffer } from '../reapi/messages.js';
import { MAX_LOOP_HASH_BYTES } from '../reapi/stream-hasher.js';
import { type BlobRow, MAX_INLINE_BYTES, ROW_BYTES, fileCostBytes, inlineCostBytes } from './blob-row.js';
import type { BlobWriter, OpenBlob } from './blob-store.js';
import { FileWriter, MemoryWriter, type WriteTarget, checkHash, checkSize } from './blob-writers.js';
import type { Budget } from './budget.js';
import type { Evictor } from './evictor.js';
import type { FileSyncer } from './file-syncer.js';
import type { Inspector } from './inspector.js';
import { PendingBlobs } from './pending-blobs.js';
import type { Room } from './room.js';
import { inlineSeal } from './seal.js';
import { SharedFile } from './shared-file.js';
import type { StoreParts } from './store-parts.js';

const CANNOT_LINK = new Set(['EXDEV', 'EPERM', 'EMLINK', 'ENOTSUP']);
const NO_TARGET: WriteTarget = { publish: async () => {}, release: () => {}, offerRoom: () => () => {} };

/** The room and the id of one write. */
interface Slot {
  readonly digest: Digest;
  readonly id: number;
  readonly isInline: boolean;
  /** The room that it still has reserved. */
  costBytes: number;
  isPublished: boolean;
}

/** The ways in which a blob enters the store. Each claims a slot, fills it, and publishes it with one commit. */
export class Intake {
  readonly pending: PendingBlobs;
  private readonly cleanUps = new Set<Promise<void>>();

  constructor(
    private readonly parts: StoreParts,
    private readonly budget: Budget,
    private readonly room: Room,
    private readonly evictor: Evictor,
    private readonly syncer: FileSyncer,
    private readonly inspector: Inspector,
    private readonly open: (digest: Digest) => OpenBlob | undefined,
  ) {
    this.pending = new PendingBlobs(parts.log);
  }

  async put(digest: Digest, bytes: Uint8Array): Promise<void> {
    checkSize(digest, bytes.length);
    const isSmall = bytes.length <= MAX_LOOP_HASH_BYTES;
    if (isSmall) checkHash(digest, digest.fn.hash(bytes));
    if (digest.isEmpty) return;
    if (!isSmall) {
      const writer = await this.createWriter(digest);
      await writer.append(bytes);
      return writer.commit();
    }
    const known = this.find(digest);
    if (known && (await this.confirm(digest, known))) return;
    const slot = await this.claim(digest);
    try {
      await this.publishBytes(slot, asBuffer(bytes), known);
    } finally {
      this.release(slot);
    }
  }

  putSoon(digest: Digest, bytes: Uint8Array): boolean {
    if (digest.isEmpty || digest.sizeBytes > MAX_LOOP_HASH_BYTES || !this.pending.hasRoomFor(digest))
      return false;
    // A row that is there already may be damaged, which the slow way looks into.
    if (this.find(digest) || this.pending.get(digest)) return false;
    checkSize(digest, bytes.length);
    checkHash(digest, digest.fn.hash(bytes));
    const cost = this.costOf(digest);
    if (!this.room.tryReserve(cost.costBytes)) {
      if (cost.isInline) this.budget.releaseInline(cost.costBytes);
      return false;
    }
    const slot = { digest, id: this.parts.ledger.allocateId(), ...cost, isPublished: false };
    // A copy, since `bytes` may be part of a whole batch's buffer.
    const copy = Buffer.from(bytes);
    this.pending.add(digest, copy, async () => {
      try {
        await this.publishBytes(slot, copy, undefined);
      } finally {
        this.release(slot);
      }
    });
    return true;
  }

  async createWriter(digest: Digest, signal?: AbortSignal): Promise<BlobWriter> {
    signal?.throwIfAborted();
    if (digest.isEmpty) {
      return new MemoryWriter(digest, NO_TARGET, Buffer.alloc(0));
    }
    const slot = await this.claim(digest, signal);
    const bytes = digest.sizeBytes <= MAX_INLINE_BYTES ? Buffer.allocUnsafe(digest.sizeBytes) : undefined;
    const publish = async (): Promise<void> => {
      const known = this.find(digest);
      if (known && (await this.confirm(digest, known))) return;
      await (bytes ? this.publishBytes(slot, bytes, known) : this.publish(slot, known));
    };
    const target: WriteTarget = {
      publish,
      release: () => this.release(slot),
      offerRoom: (reclaim) => this.room.offer(reclaim),
    };
    if (bytes) return new MemoryWriter(digest, target, bytes);
    try {
      const fd = openSync(this.parts.files.incomingPath(slot.id), 'wx+', 0o600);
      return new FileWriter(digest, target, new SharedFile(fd), () => this.open(digest));
    } catch (error) {
      this.release(slot);
      throw error;
    }
  }

  async adopt(digest: Digest, path: string): Promise<void> {
    checkSize(digest, (await stat(path)).size);
    if (digest.sizeBytes <= MAX_INLINE_BYTES) return this.put(digest, await readFile(path));
    const known = this.find(digest);
    if (known && (await this.confirm(digest, known))) return;
    const slot = await this.claim(digest);
    try {
      const ownPath = this.parts.files.incomingPath(slot.id);
      await link(path, ownPath).catch((error: unknown) => {
        if (!CANNOT_LINK.has(errnoOf(error) ?? '')) throw error;
        return copyFile(path, ownPath);
      });
      await chmod(ownPath, 0o600);
      await this.publish(slot, known);
    } finally {
      this.release(slot);
    }
  }

  /** Resolves once the files of abandoned writes are gone. */
  async idle(): Promise<void> {
    await Promise.all(this.cleanUps);
  }

  private find(digest: Digest): BlobRow | undefined {
    this.parts.closing.throwIfAborted();
    return this.parts.index.find(digest);
  }

  /** Whether the stored copy is right and still there. It is kept then, since it may be durable already. */
  private async confirm(digest: Digest, row: BlobRow): Promise<boolean> {
    if (!(await this.inspector.isIntact({ digest, row })) || this.find(digest)?.id !== row.id) return false;
    this.evictor.noteUse(digest, row);
    return true;
  }

  /** Takes an inline blob's share of the cap on those. */
  private costOf({ sizeBytes }: Digest): Pick<Slot, 'isInline' | 'costBytes'> {
    const isInline = sizeBytes <= MAX_INLINE_BYTES && this.budget.claimInline(inlineCostBytes(sizeBytes));
    const costBytes = isInline ? inlineCostBytes(sizeBytes) : fileCostBytes(sizeBytes) + ROW_BYTES;
    return { isInline, costBytes };
  }

  private async claim(digest: Digest, signal?: AbortSignal): Promise<Slot> {
    const { isInline, costBytes } = this.costOf(digest);
    try {
      if (!this.room.tryReserve(costBytes)) await this.room.reserve(costBytes, signal);
    } catch (error) {
      if (isInline) this.budget.releaseInline(costBytes);
      throw error;
    }
    return { digest, id: this.parts.ledger.allocateId(), isInline, costBytes, isPublished: false };
  }

  private publishBytes(slot: Slot, bytes: Buffer, damaged: BlobRow | undefined): Promise<void> {
    if (slot.isInline) return this.publish(slot, damaged, bytes);
    this.parts.closing.throwIfAborted();
    // Into the page cache: for a small file that is quicker than three trips to the thread pool.
    writeFileSync(this.parts.files.incomingPath(slot.id), bytes, { flag: 'wx', mode: 0o600 });
    return this.publish(slot, damaged);
  }

  private async publish(slot: Slot, damaged: BlobRow | undefined, inlineBytes?: Buffer): Promise<void> {
    const { database, files, index } = this.parts;
    this.parts.closing.throwIfAborted();
    const seal = inlineBytes ? inlineSeal(inlineBytes) : files.seal(slot.id);
    if (!slot.isInline && this.syncer.isBehind) await this.syncer.syncGroup();
    slot.isPublished = await database.transaction(() => {
      if (damaged) index.remove(slot.digest, damaged.id);
      // Of several writers of one digest, the first to commit wins.
      if (index.find(slot.digest)) return false;
      index.insert(slot.digest, slot.id, seal, inlineBytes);
      if (!slot.isInline) {
        // The ledger counts the file from here on. Counted twice, it would evict as much again.
        this.room.release(slot.costBytes - ROW_BYTES);
        slot.costBytes = ROW_BYTES;
      }
      return true;
    });
    if (!slot.isInline) this.syncer.schedule();
  }

  private release(slot: Slot): void {
    if (slot.isInline) this.budget.releaseInline(slot.costBytes);
    // After a close, the id may belong to the next store. Its start removes the file.
    if (slot.isInline || slot.isPublished || this.parts.closing.aborted) {
      this.room.release(slot.costBytes);
      return;
    }
    const cleanUp = this.parts.files
      .remove(slot.id)
      .catch((err: unknown) => this.parts.log.warn({ err }, 'the next start will delete an abandoned write'))
      .finally(() => {
        this.cleanUps.delete(cleanUp);
        this.room.release(slot.costBytes);
      });
    this.cleanUps.add(cleanUp);
  }
}
