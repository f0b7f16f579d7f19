import { randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { StatusError, failedPrecondition, quote } from '../../base/status-error.js';
import type { Digest } from '../../reapi/digest.js';
import type { DirectoryEntry } from '../../reapi/directory.js';
import type { re } from '../../reapi/messages.js';
import { checkTreeSize } from '../../reapi/tree-size.js';
import { SMALL_BLOB_BYTES } from '../../upstream/batching-blobs.js';
import type { DaemonCas } from '../daemon-cas.js';
import type { Folder } from './open-blob.js';
import { TaskPool } from './task-pool.js';

const BYTES_IN_FLIGHT = 16 * 1024 * 1024;
/** So at most 1,024 small files are awaited, and 4 large ones open. */
const MIN_FILE_WEIGHT = 16 * 1024;
const STREAM_WEIGHT = 4 * 1024 * 1024;
const FOLDERS_LOADED_TOGETHER = 64;

type FileEntry = Pick<Extract<DirectoryEntry, { kind: 'file' }>, 'digest' | 'isExecutable' | 'properties'>;

/**
 * Writes a tree to disk. Nothing can land outside it: a checked Directory's names are single segments, the tree
 * starts empty, and each entry is created by a call that fails if the name exists, as a symlink or otherwise.
 */
export class Downloader {
  readonly totals = { files: 0, directories: 0, symlinks: 0, requestedBytes: 0, writtenBytes: 0 };
  private readonly files = new TaskPool(BYTES_IN_FLIGHT);

  constructor(
    private readonly cas: Pick<DaemonCas, 'read' | 'readAll'>,
    private readonly progressed: () => void,
  ) {}

  async downloadFile(digest: Digest, path: string): Promise<void> {
    checkAbsent(path);
    fs.mkdirSync(dirname(path), { recursive: true });
    await this.addFile(path, { digest, isExecutable: false, properties: undefined });
    await this.files.drain();
  }

  async downloadFolder({ root, load }: Folder, destination: string): Promise<void> {
    await load(root);
    // A folder that cannot be loaded fails below, where its path is known.
    await checkTreeSize(root, (digest) => load(digest).catch(() => undefined));
    prepareEmpty(destination);
    const pending = [{ path: destination, digest: root }];
    const withProperties: { path: string; properties: re.INodeProperties }[] = [];
    while (pending.length > 0) {
      const loading = pending.splice(-FOLDERS_LOADED_TOGETHER).map(async ({ path, digest }) => ({
        path,
        ...(await load(digest).catch(failedAt(path))),
      }));
      for (const { path, entries, properties } of await Promise.all(loading)) {
        this.totals.directories++;
        if (properties && path !== destination) withProperties.push({ path, properties });
        for (const entry of entries) {
          const child = `${path}/${entry.name}`;
          if (entry.kind === 'file') await this.addFile(child, entry);
          else if (entry.kind === 'symlink') this.addSymlink(child, entry.target, entry.properties);
          else {
            fs.mkdirSync(child);
            pending.push({ path: child, digest: entry.digest });
          }
        }
      }
    }
    await this.files.drain();
    // Last, and children first: a new entry changes a folder's time, and its mode may shut us out.
    for (const { path, properties } of withProperties.reverse()) applyProperties(path, properties);
  }

  private addSymlink(path: string, target: string, properties: re.INodeProperties | undefined): void {
    fs.symlinkSync(target, path);
    // `chmod` would follow it.
    applyProperties(path, { mtime: properties?.mtime });
    this.totals.symlinks++;
  }

  private addFile(path: string, entry: FileEntry): Promise<void> {
    const { sizeBytes } = entry.digest;
    const isSmall = sizeBytes <= SMALL_BLOB_BYTES;
    this.totals.requestedBytes += sizeBytes;
    return this.files.add(isSmall ? Math.max(sizeBytes, MIN_FILE_WEIGHT) : STREAM_WEIGHT, async () => {
      const mode = entry.isExecutable ? 0o777 : 0o666;
      const written = isSmall
        ? this.writeSmall(path, entry.digest, mode)
        : this.writeLarge(path, entry.digest, mode);
      await written.catch(failedAt(path));
      applyProperties(path, entry.properties);
      this.totals.files++;
      this.progressed();
    });
  }

  private async writeSmall(path: string, digest: Digest, mode: number): Promise<void> {
    fs.writeFileSync(path, await this.cas.readAll(digest), { flag: 'wx', mode });
    this.totals.writtenBytes += digest.sizeBytes;
  }

  /** The file gets its name only once it is whole and right. */
  private async writeLarge(path: string, digest: Digest, mode: number): Promise<void> {
    const partial = `${dirname(path)}/.clientd-partial-${randomUUID()}`;
    const fd = fs.openSync(partial, 'wx', mode);
    try {
      await pipeline(this.counted(digest), fs.createWriteStream(partial, { fd }));
      checkAbsent(path);
      fs.renameSync(partial, path);
    } finally {
      fs.rmSync(partial, { force: true });
    }
  }

  private async *counted(digest: Digest): AsyncIterable<Uint8Array> {
    for await (const chunk of this.cas.read(digest)) {
      this.totals.writtenBytes += chunk.length;
      this.progressed();
      yield chunk;
    }
  }
}

const failedAt =
  (path: string) =>
  (cause: unknown): never => {
    throw StatusError.from(cause).during(`downloading ${quote(path)}`);
  };

function checkAbsent(path: string): void {
  if (fs.lstatSync(path, { throwIfNoEntry: false }))
    throw failedPrecondition(`${quote(path)} exists already`);
}

function prepareEmpty(path: string): void {
  const stats = fs.statSync(path, { throwIfNoEntry: false });
  if (!stats) fs.mkdirSync(path, { recursive: true });
  else if (!stats.isDirectory() || fs.readdirSync(path).length > 0) {
    throw failedPrecondition(`${quote(path)} is not an empty folder; name a new or empty one`);
  }
}

function applyProperties(path: string, properties: re.INodeProperties | undefined): void {
  const { mtime, unixMode } = properties ?? {};
  if (mtime) {
    // As text, because Node takes a negative number for the present.
    const seconds = String((mtime.seconds ?? 0) + (mtime.nanos ?? 0) / 1e9);
    fs.lutimesSync(path, seconds, seconds);
  }
  if (unixMode) fs.chmodSync(path, (unixMode.value ?? 0) & 0o777);
}
