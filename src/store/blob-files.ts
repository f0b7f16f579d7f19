import { type Stats, closeSync, fstatSync, openSync, statSync, utimesSync } from 'node:fs';
import { mkdir, open, readdir, rename, unlink } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { errnoOf } from '../base/status-error.js';
import type { BlobRow } from './blob-row.js';
import { looseSeal } from './seal.js';

/** Neighbouring ids share a folder, so that a group of new files needs few folders synced. */
const IDS_PER_RUN = 256;
const FOLDERS = 256;

export async function syncPath(path: string): Promise<void> {
  const file = await open(path, 'r');
  await file.sync().finally(() => file.close());
}

function ignoreMissing(error: unknown): undefined {
  if (errnoOf(error) !== 'ENOENT') throw error;
}

/**
 * The files of blobs. Each write has an id of its own, so no two writers and no eviction ever race for a name.
 * A file starts in `incoming/` and moves to `blobs/` only once its row is durable: orphans can be nowhere else.
 * It moves one way, so looking in that order cannot miss it.
 */
export class BlobFiles {
  readonly incomingFolder: string;
  readonly settledFolder: string;

  constructor(folder: string) {
    this.incomingFolder = join(folder, 'incoming');
    this.settledFolder = join(folder, 'blobs');
  }

  async prepare(): Promise<void> {
    await mkdir(this.incomingFolder, { recursive: true, mode: 0o700 });
    await mkdir(this.settledFolder, { recursive: true, mode: 0o700 });
  }

  incomingPath(id: number): string {
    return `${this.incomingFolder}/${id}`;
  }

  settledPath(id: number): string {
    return `${this.settledFolder}/${Math.floor(id / IDS_PER_RUN) % FOLDERS}/${id}`;
  }

  async incomingIds(): Promise<number[]> {
    return (await readdir(this.incomingFolder)).map(Number).filter(Number.isSafeInteger);
  }

  /** Seals a file that has just been written. It is dated back, so that a write within the same tick shows. */
  seal(id: number): number {
    const path = this.incomingPath(id);
    const seconds = Math.floor(Date.now() / 1000) - 1;
    utimesSync(path, seconds, seconds);
    return looseSeal(statSync(path));
  }

  stat(row: BlobRow): { path: string; stats: Stats } | undefined {
    for (const path of this.pathsOf(row)) {
      const stats = statSync(path, { throwIfNoEntry: false });
      if (stats) return { path, stats };
    }
    return undefined;
  }

  /** The file's path, unless it is gone or has another size. */
  locate(row: BlobRow, sizeBytes: number): string | undefined {
    const file = this.stat(row);
    return file?.stats.size === sizeBytes ? file.path : undefined;
  }

  /** A descriptor, unless the file is gone or has another size. */
  open(row: BlobRow, sizeBytes: number): { fd: number; stats: Stats } | undefined {
    for (const path of this.pathsOf(row)) {
      let fd: number;
      try {
        fd = openSync(path, 'r');
      } catch (error) {
        ignoreMissing(error);
        continue;
      }
      const stats = fstatSync(fd);
      if (stats.size === sizeBytes) return { fd, stats };
      closeSync(fd);
      break;
    }
    return undefined;
  }

  /** Moves files to their final place, durably. One that has moved or gone already is passed over. */
  async settle(ids: readonly number[]): Promise<void> {
    const folders = new Set(ids.map((id) => dirname(this.settledPath(id))));
    for (const folder of folders) await mkdir(folder, { recursive: true, mode: 0o700 });
    for (const id of ids) await rename(this.incomingPath(id), this.settledPath(id)).catch(ignoreMissing);
    for (const folder of [...folders, this.settledFolder]) await syncPath(folder);
  }

  async remove(id: number): Promise<void> {
    await unlink(this.incomingPath(id)).catch(ignoreMissing);
    await unlink(this.settledPath(id)).catch(ignoreMissing);
  }

  private pathsOf({ id, place }: BlobRow): string[] {
    return place === 'synced' ? [this.settledPath(id)] : [this.incomingPath(id), this.settledPath(id)];
  }
}
