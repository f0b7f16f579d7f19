import {
  closeSync,
  existsSync,
  ftruncateSync,
  mkdirSync,
  openSync,
  readSync,
  readdirSync,
  rmSync,
  statSync,
  writeSync,
} from 'node:fs';
import { rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { Code, type StatusError, dataLoss, errnoOf, hasCode } from '../../base/status-error.js';
import { hashFile } from '../../reapi/stream-hasher.js';
import { syncPath } from '../../store/blob-files.js';
import type { SetAside } from '../../store/set-aside.js';
import { fsError } from '../fs-error.js';
import { DiskReserve } from './disk-reserve.js';
import type { PoolContent } from './inode.js';
import { AllocateFlag, type Seek, allocate, seek } from './sparse-file.js';

const MAX_OPEN_FILES = 128;
/** Files made together share a folder, and no folder grows large. */
const FILES_PER_FOLDER = 64 * 1024;

interface OpenFile {
  readonly fd: number;
  /** The store has taken it in by a hard link, or it has lost its end, so it must not be written. */
  readonly isShared: boolean;
}

/**
 * The bytes of files written through the mount, one plain file each. Calls that take `sizeBytes` want the size
 * in the file's inode, which is the true one: a crash can leave bytes past it.
 */
export class FilePool {
  readonly reserve: DiskReserve;
  private readonly openFiles = new LRUCache<number, OpenFile>({
    max: MAX_OPEN_FILES,
    dispose: ({ fd }) => closeSync(fd),
  });

  constructor(
    private readonly directory: string,
    private readonly setAside: SetAside,
  ) {
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    this.reserve = new DiskReserve(directory);
  }

  pathOf(file: number): string {
    return join(this.directory, String(Math.floor(file / FILES_PER_FOLDER)), String(file));
  }

  read(file: number, sizeBytes: number, target: Uint8Array, position: number): void {
    const { fd } = this.open(file, sizeBytes);
    for (let filled = 0; filled < target.length;) {
      const count = readSync(fd, target, filled, target.length - filled, position + filled);
      if (count === 0) {
        this.release(file);
        throw this.lost(file, 'has lost its end');
      }
      filled += count;
    }
  }

  /** Returns how much was written, which is less than all when the disk fills. */
  write(file: number, sizeBytes: number, bytes: Uint8Array, position: number): number {
    checkSize(position + bytes.length);
    this.reserve.claim(bytes.length);
    return writeSync(this.open(file, sizeBytes).fd, bytes, 0, bytes.length, position);
  }

  resize(file: number, sizeBytes: number, newSizeBytes: number): void {
    checkSize(newSizeBytes);
    ftruncateSync(this.open(file, sizeBytes).fd, newSizeBytes);
  }

  /** `flags` are AllocateFlags. */
  allocate(file: number, sizeBytes: number, flags: number, position: number, length: number): void {
    checkSize(position + length);
    if (!(flags & AllocateFlag.PUNCH_HOLE)) this.reserve.claim(length);
    allocate(this.open(file, sizeBytes).fd, flags, position, length);
  }

  seek(file: number, sizeBytes: number, position: number, to: Seek): number {
    return seek(this.open(file, sizeBytes).fd, position, to);
  }

  isShared(file: number, sizeBytes: number): boolean {
    return this.open(file, sizeBytes).isShared;
  }

  /** Makes the file on disk exactly what its inode says, for a reader that goes by path. */
  settle(file: number, sizeBytes: number): string {
    this.release(file);
    this.open(file, sizeBytes);
    return this.pathOf(file);
  }

  /** The next use looks at the file afresh. */
  release(file: number): void {
    this.openFiles.delete(file);
  }

  allocatedBytes(file: number): number {
    return (statSync(this.pathOf(file), { throwIfNoEntry: false })?.blocks ?? 0) * 512;
  }

  async sync(file: number, sizeBytes: number): Promise<void> {
    this.open(file, sizeBytes);
    const path = this.pathOf(file);
    await Promise.all([path, dirname(path), this.directory].map(syncPath));
  }

  async remove(file: number): Promise<void> {
    this.release(file);
    await rm(this.pathOf(file), { force: true });
  }

  has(file: number): boolean {
    return existsSync(this.pathOf(file));
  }

  /** The files on disk from id `first` on, a folder at a time. */
  *files(first = 0): Generator<number> {
    const numbersIn = (path: string): number[] =>
      readdirSync(path)
        .filter((name) => /^\d+$/.test(name))
        .map(Number);
    for (const folder of numbersIn(this.directory)) {
      if ((folder + 1) * FILES_PER_FOLDER <= first) continue;
      yield* numbersIn(join(this.directory, String(folder))).filter((file) => file >= first);
    }
  }

  /** What is wrong with a file, if anything. Only one with a digest can be checked byte for byte. */
  async findDamage(
    { file, digest }: PoolContent,
    sizeBytes: number,
    signal: AbortSignal,
  ): Promise<string | undefined> {
    if (sizeBytes === 0) return undefined;
    const path = this.pathOf(file);
    const stats = statSync(path, { throwIfNoEntry: false });
    if (!stats) return 'its bytes are missing';
    if (stats.size < sizeBytes) return `only ${stats.size} of its ${sizeBytes} bytes are left`;
    try {
      if (!digest || digest.equals(await hashFile(digest.fn, path, sizeBytes, signal))) return undefined;
    } catch (error) {
      if (!hasCode(error, Code.DATA_LOSS) && errnoOf(error) !== 'ENOENT') throw error;
    }
    return 'its bytes have changed';
  }

  /** Links what is left of a file into `damaged/`, and gives its name there. */
  keepRemains(file: number): string | undefined {
    const name = this.remainsName(file);
    if (name) this.setAside.link(this.pathOf(file), name);
    return name;
  }

  setStrayAside(file: number): void {
    const name = this.remainsName(file);
    if (!name || !this.setAside.move(this.pathOf(file), name)) return;
    // A rename does nothing if both names were links to one file.
    rmSync(this.pathOf(file), { force: true });
    this.setAside.report('a file written in the mount has lost its name, as after a power cut', name);
  }

  close(): void {
    this.openFiles.clear();
  }

  private open(file: number, sizeBytes: number): OpenFile {
    let opened = this.openFiles.get(file);
    if (opened) return opened;
    const path = this.pathOf(file);
    opened =
      sizeBytes === 0 ? { fd: createEmpty(path), isShared: false } : this.openExisting(file, sizeBytes);
    this.openFiles.set(file, opened);
    return opened;
  }

  private openExisting(file: number, sizeBytes: number): OpenFile {
    const path = this.pathOf(file);
    const stats = statSync(path, { throwIfNoEntry: false });
    if (!stats) throw this.lost(file, 'is missing');
    // What is left stays readable. A write past it would turn the loss into zeros.
    const isShort = stats.size < sizeBytes;
    if (isShort) this.lost(file, 'has lost its end');
    const isShared = isShort || stats.nlink > 1;
    const fd = openSync(path, isShared ? 'r' : 'r+');
    try {
      if (!isShared && stats.size > sizeBytes) ftruncateSync(fd, sizeBytes);
      return { fd, isShared };
    } catch (error) {
      closeSync(fd);
      throw error;
    }
  }

  private lost(file: number, how: string): StatusError {
    const problem = `${this.pathOf(file)} ${how}, as after a power cut`;
    this.setAside.report(`${problem} ("clientd verify" names its file)`, this.keepRemains(file));
    return dataLoss(problem);
  }

  /** With the inode's number, since ids are given again after a loss. */
  private remainsName(file: number): string | undefined {
    const stats = statSync(this.pathOf(file), { throwIfNoEntry: false });
    return stats && `pool-${file}-${stats.ino}`;
  }
}

function checkSize(sizeBytes: number): void {
  if (!Number.isSafeInteger(sizeBytes)) throw fsError('EFBIG');
}

function createEmpty(path: string): number {
  try {
    return openSync(path, 'wx+', 0o600);
  } catch (error) {
    // What stands there may be linked into the store, so it is replaced and not truncated.
    if (errnoOf(error) === 'EEXIST') rmSync(path);
    else if (errnoOf(error) === 'ENOENT') mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    else throw error;
    return openSync(path, 'wx+', 0o600);
  }
}
