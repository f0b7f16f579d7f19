import { randomUUID } from 'node:crypto';
import { type FileHandle, mkdir, open, rename, rm, stat, utimes, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import {
  Code,
  StatusError,
  errnoOf,
  failedPrecondition,
  permissionDenied,
  unavailable,
} from '../../base/status-error.js';
import type { Call } from '../../reapi/call.js';
import type { ObjectBody, ObjectContent, ObjectInfo, ObjectStore } from './object-store.js';

const READ_BYTES = 256 * 1024;

/** Objects as files. The folder itself is never made: one that is missing may be a share that is not mounted. */
export class FolderStore implements ObjectStore {
  constructor(private readonly root: string) {}

  async get(key: string, offset: number, { signal }: Call): Promise<ObjectBody | undefined> {
    const info = await this.head(key);
    const file = info && (await open(join(this.root, key)).catch((cause) => this.absent(cause)));
    if (!info || !file) return undefined;
    const close = (): void => void file.close().catch(() => {});
    if (signal.aborted) close();
    else signal.addEventListener('abort', close, { once: true });
    return { sizeBytes: info.sizeBytes, chunks: readFrom(file, offset, info.sizeBytes) };
  }

  async head(key: string): Promise<(ObjectInfo & { sizeBytes: number }) | undefined> {
    const stats = await stat(join(this.root, key)).catch((cause) => this.absent(cause));
    return stats?.isFile() ? { sizeBytes: stats.size } : undefined;
  }

  async put(key: string, { bytes }: ObjectContent, { signal }: Call): Promise<void> {
    const temporary = `tmp/${randomUUID()}`;
    try {
      const file = await this.inFolderOf(temporary, (path) => open(path, 'wx'));
      try {
        await writeFile(file, bytes, { signal });
        // Else a power cut could leave the name with other bytes.
        await file.datasync();
      } finally {
        await file.close();
      }
      await this.inFolderOf(key, (path) => rename(join(this.root, temporary), path));
    } catch (cause) {
      await rm(join(this.root, temporary), { force: true }).catch(() => {});
      await this.probe();
      throw translate(cause);
    }
  }

  /** So that a clean-up by age spares what is in use. */
  async touch(key: string): Promise<void> {
    const now = new Date();
    await utimes(join(this.root, key), now, now);
  }

  async probe(): Promise<void> {
    const stats = await stat(this.root).catch((cause) => {
      throw errnoOf(cause) === 'ENOENT'
        ? failedPrecondition(`the folder ${this.root} does not exist; make it, or mount it`)
        : translate(cause);
    });
    if (!stats.isDirectory()) throw failedPrecondition(`${this.root} is not a folder`);
  }

  close(): void {}

  private async absent(cause: unknown): Promise<undefined> {
    await this.probe();
    if (errnoOf(cause) !== 'ENOENT') throw translate(cause);
  }

  /** Makes the folders between the root and `key` if `use` finds them missing. */
  private async inFolderOf<T>(key: string, use: (path: string) => Promise<T>): Promise<T> {
    try {
      return await use(join(this.root, key));
    } catch (cause) {
      if (errnoOf(cause) !== 'ENOENT') throw cause;
    }
    let folder = this.root;
    for (const name of dirname(key).split('/')) {
      await mkdir((folder = join(folder, name))).catch((cause) => {
        if (errnoOf(cause) !== 'EEXIST') throw cause;
      });
    }
    return use(join(this.root, key));
  }
}

async function* readFrom(file: FileHandle, position: number, sizeBytes: number): AsyncIterable<Uint8Array> {
  try {
    while (position < sizeBytes) {
      const buffer = Buffer.allocUnsafe(Math.min(READ_BYTES, sizeBytes - position));
      const { bytesRead } = await file
        .read({ buffer, position })
        .catch((cause) => Promise.reject(translate(cause)));
      if (bytesRead === 0) return;
      position += bytesRead;
      yield buffer.subarray(0, bytesRead);
    }
  } finally {
    await file.close();
  }
}

function translate(cause: unknown): StatusError {
  const error = StatusError.from(cause);
  const errno = error.errno ?? '';
  if (['EACCES', 'EPERM', 'EROFS'].includes(errno)) return permissionDenied(error.message);
  if (['ENOTDIR', 'EISDIR', 'ELOOP'].includes(errno)) return failedPrecondition(error.message);
  return error.code === Code.INTERNAL ? unavailable(error.message) : error;
}
