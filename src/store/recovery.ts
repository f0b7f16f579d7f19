import { randomUUID } from 'node:crypto';
import type { Stats } from 'node:fs';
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

/** Cleans up after a crash. Its work follows what was in flight, and never the store's size. Says whether the machine has been rebooted. */
export async function recover(parts: StoreParts, bootId: string): Promise<boolean> {
  const { database, files, index, ledger, log, trash } = parts;
  await trash.recover();
  for (const id of await files.incomingIds()) {
    if (!index.isUnsynced(id)) await files.remove(id);
  }
  if (ledger.totals.bootId === bootId) return false;

  const damaged: IndexEntry[] = [];
  for (const entry of index.unsyncedEntries()) {
    if (!(await hashStoredFile(parts, entry))) damaged.push(entry);
  }
  for (const entry of damaged) keepRemains(parts, entry, false);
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
  return true;
}

/** Hashes a blob's file again. If it is right, gives the file as it was before that. */
export async function hashStoredFile(parts: StoreParts, entry: IndexEntry): Promise<Stats | undefined> {
  const { digest, row } = entry;
  const file = parts.files.stat(row);
  if (file?.stats.size !== digest.sizeBytes) return undefined;
  try {
    const isRight = digest.equals(await hashFile(digest.fn, file.path, digest.sizeBytes, parts.closing));
    return isRight ? file.stats : undefined;
  } catch (error) {
    // A sync may just have moved the file.
    if (errnoOf(error) === 'ENOENT') return hashStoredFile(parts, entry);
    if (hasCode(error, Code.DATA_LOSS) || errnoOf(error) === 'EIO') return undefined;
    throw error;
  }
}

/** Reports a damaged blob whose row is about to go, and sets its bytes aside if it is pinned or `isHeld`. */
export function keepRemains(
  { index, files, setAside, log }: StoreParts,
  { digest, row }: IndexEntry,
  isHeld: boolean,
): void {
  if (!isHeld && !index.isPinned(digest)) {
    setAside.droppedBlobs++;
    log.warn({ digest: digest.toString() }, 'dropping a blob whose bytes are missing or damaged');
    return;
  }
  const name = `blob-${digest.hash}-${digest.sizeBytes}-${row.id}`;
  const bytes = row.place === 'inline' ? index.inlineBytes(row) : undefined;
  const file = row.place === 'inline' ? undefined : files.stat(row);
  if (bytes) setAside.write(bytes, name);
  if (file) setAside.link(file.path, name);
  const remains = bytes || file ? name : undefined;
  setAside.report(
    `blob ${digest.toString()}, which a file needs, is ${remains ? 'damaged' : 'missing'}`,
    remains,
  );
}
