import { randomUUID } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { Code, errnoOf, hasCode } from '../base/status-error.js';
import { hashFile } from '../reapi/stream-hasher.js';
import type { IndexEntry } from './blob-index.js';
import type { StoreParts } from './store-parts.js';

/** Without one from the kernel, every start counts as a reboot. */
export async function readBootId(): Promise<string> {
  const text = await readFile('/proc/sys/kernel/random/boot_id', 'utf8').catch(() => '');
  return text.trim() || randomUUID();
}

/** Cleans up after a crash. Its work follows what was in flight, and never the store's size. */
export async function recover(parts: StoreParts, bootId: string): Promise<void> {
  const { database, files, index, ledger, log, trash } = parts;
  await trash.recover();
  for (const id of await files.incomingIds()) {
    if (!index.isUnsynced(id)) await files.remove(id);
  }
  if (ledger.totals.bootId === bootId) return;

  const damaged: IndexEntry[] = [];
  for (const entry of index.unsyncedEntries()) {
    if (!(await isFileIntact(parts, entry))) damaged.push(entry);
  }
  await database
    .transaction(() => {
      for (const { digest, row } of damaged) index.remove(digest, row.id);
      ledger.totals.bootId = bootId;
    })
    .catch((error: unknown) => {
      // A full disk need not stop the start: with the old boot id, the next only checks again.
      if (damaged.length > 0 || !hasCode(error, Code.RESOURCE_EXHAUSTED)) throw error;
    });
  await trash.emptied();
  if (damaged.length > 0) log.warn({ blobs: damaged.length }, 'dropped blobs that a power cut damaged');
}

/** Hashes a blob's file again. */
export async function isFileIntact(parts: StoreParts, entry: IndexEntry): Promise<boolean> {
  const { digest, row } = entry;
  const path = parts.files.locate(row, digest.sizeBytes);
  if (path === undefined) return false;
  try {
    return digest.equals(await hashFile(digest.fn, path, digest.sizeBytes, parts.closing));
  } catch (error) {
    // A sync may just have moved the file.
    if (errnoOf(error) === 'ENOENT') return isFileIntact(parts, entry);
    if (hasCode(error, Code.DATA_LOSS) || errnoOf(error) === 'EIO') return false;
    throw error;
  }
}
