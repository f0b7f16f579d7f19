import { randomUUID } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { type FileHandle, mkdir, open, rename, rm, stat, utimes } from 'node:fs/promises';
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
import { Semaphore } from '../semaphore.js';
import type { ObjectBody, ObjectContent, ObjectInfo, ObjectStore } from './object-store.js';

const READ_BYTES = 256 * 1024;

/** A share that hangs keeps each thread that asks it. All folders together leave one of libuv's four to the store. */
const threads = new Semaphore(3);

/** For cleaning up, which outlasts its call. */
const NEVER_ABORTED = new AbortController().signal;
setMaxListeners(0, NEVER_ABORTED);

/** Runs one file operation. The signal ends the wait for a thread, but nothing can end the operation. */
async function onThread<T>(signal: AbortSignal, operation: () => Promise<T>): Promise<T> {
  await threads.acquire(signal);
  try {
    return await operation();
  } finally {
    threads.release();
  }
}

/** Objects as files. The folder itself is never made: one that is missing may be a share that is not mounted. */
export class FolderStore implements ObjectStore {
  constructor(private readonly root: string) {}

  async get(key: string, offset: number, call: Call): Promise<ObjectBody | undefined> {
    const { signal } = call;
    const info = await this.head(key, call);
    if (!info) return undefined;
    const opening = onThread(signal, () => open(join(this.root, key)));
    const file = await opening.catch((cause) => this.absent(cause, call));
    if (!file) return undefined;
    const abandon = (): void => void close(file).catch(() => {});
    if (signal.aborted) abandon();
    else signal.addEventListener('abort', abandon, { once: true });
    return { sizeBytes: info.sizeBytes, chunks: readFrom(file, offset, info.sizeBytes, signal) };
  }

  async head(key: string, call: Call): Promise<(ObjectInfo & { sizeBytes: number }) | undefined> {
    const asking = onThread(call.signal, () => stat(join(this.root, key)));
    const stats = await asking.catch((cause) => this.absent(cause, call));
    return stats?.isFile() ? { sizeBytes: stats.size } : undefined;
  }

  async put(key: string, { bytes }: ObjectContent, call: Call): Promise<void> {
    const { signal } = call;
    const temporary = `tmp/${randomUUID()}`;
    const temporaryPath = join(this.root, temporary);
    let file: FileHandle | undefined;
    try {
      file = await onThread(signal, () => this.inFolderOf(temporary, (path) => open(path, 'wx')));
      await writeAndClose(file, bytes, signal);
      await onThread(signal, () => this.inFolderOf(key, (path) => rename(temporaryPath, path)));
    } catch (cause) {
      if (file) await onThread(NEVER_ABORTED, () => rm(temporaryPath, { force: true })).catch(() => {});
      await this.probe(call);
      throw translate(cause);
    }
  }

  /** So that a clean-up by age spares what is in use. */
  async touch(key: string, { signal }: Call): Promise<void> {
    const now = new Date();
    await onThread(signal, () => utimes(join(this.root, key), now, now));
  }

  async probe({ signal }: Call): Promise<void> {
    const stats = await onThread(signal, () => stat(this.root)).catch((cause) => {
      throw errnoOf(cause) === 'ENOENT'
        ? failedPrecondition(`the folder ${this.root} does not exist; make it, or mount it`)
        : translate(cause);
    });
    if (!stats.isDirectory()) throw failedPrecondition(`${this.root} is not a folder`);
  }

  close(): void {}

  private async absent(cause: unknown, call: Call): Promise<undefined> {
    await this.probe(call);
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

function close(file: FileHandle): Promise<void> {
  return onThread(NEVER_ABORTED, () => file.close());
}

async function writeAndClose(
  file: FileHandle,
  bytes: ObjectContent['bytes'],
  signal: AbortSignal,
): Promise<void> {
  try {
    for await (const chunk of bytes instanceof Uint8Array ? [bytes] : bytes) {
      await onThread(signal, () => file.writeFile(chunk));
    }
    // Else a power cut could leave the name with other bytes.
    await onThread(signal, () => file.datasync());
  } finally {
    await close(file);
  }
}

async function* readFrom(
  file: FileHandle,
  position: number,
  sizeBytes: number,
  signal: AbortSignal,
): AsyncIterable<Uint8Array> {
  try {
    while (position < sizeBytes) {
      const buffer = Buffer.allocUnsafe(Math.min(READ_BYTES, sizeBytes - position));
      const reading = onThread(signal, () => file.read({ buffer, position }));
      const { bytesRead } = await reading.catch((cause) => Promise.reject(translate(cause)));
      if (bytesRead === 0) return;
      position += bytesRead;
      yield buffer.subarray(0, bytesRead);
    }
  } finally {
    await close(file);
  }
}

function translate(cause: unknown): StatusError {
  const error = StatusError.from(cause);
  const errno = error.errno ?? '';
  if (['EACCES', 'EPERM', 'EROFS'].includes(errno)) return permissionDenied(error.message);
  if (['ENOTDIR', 'EISDIR', 'ELOOP'].includes(errno)) return failedPrecondition(error.message);
  return error.code === Code.INTERNAL ? unavailable(error.message) : error;
}
