import { isUtf8 } from 'node:buffer';
import { type BigIntStats, lstatSync, readFileSync, readdirSync, readlinkSync, statSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import ignore from 'ignore';
import { errnoOf, failedPrecondition, notFound, quote } from '../../base/status-error.js';
import type { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import type { DirectoryEntry } from '../../reapi/directory.js';
import { hashFile } from '../../reapi/stream-hasher.js';
import { SMALL_BLOB_BYTES } from '../../upstream/batching-blobs.js';
import type { DaemonCas } from '../daemon-cas.js';
import { BlobSender } from './blob-sender.js';
import { encodeDirectory } from './encode-directory.js';

const ENTRIES_PER_TURN = 64;
const IGNORE_OPTIONS = { ignorecase: false, allowRelativePaths: true };

export interface UploadSettings {
  readonly fn: DigestFunction;
  /** As in `.gitignore`. */
  readonly exclude: readonly string[];
  readonly symlinks: 'keep' | 'follow' | 'skip' | 'error';
}

/**
 * Walks a tree depth first, and hands each blob to the sender as soon as it is hashed. It reads one file at a
 * time, and with blocking calls, which cost a small file a fraction of what the thread pool does.
 */
export class Uploader {
  readonly counts = { files: 0, directories: 0, symlinks: 0 };
  readonly sender: BlobSender;
  private readonly patterns: ignore.Ignore;
  private readonly ancestors = new Set<string>();
  private visited = 0;

  constructor(
    private readonly cas: DaemonCas,
    private readonly settings: UploadSettings,
    private readonly progressed: () => void,
  ) {
    this.sender = new BlobSender(cas, progressed);
    this.patterns = ignore(IGNORE_OPTIONS).add(settings.exclude);
  }

  /** `path` itself is followed, if it is a symlink. */
  async upload(path: string): Promise<{ type: 'file' | 'directory'; digest: Digest }> {
    const stats = follow(path);
    if (!stats) throw notFound(`${quote(path)} does not exist`);
    const type = stats.isDirectory() ? 'directory' : 'file';
    const digest = await (stats.isDirectory() ? this.addFolder(path, '', stats) : this.addFile(path, stats));
    await this.sender.finish();
    return { type, digest };
  }

  private async addFolder(path: string, prefix: string, stats: BigIntStats): Promise<Digest> {
    const identity = `${stats.dev}:${stats.ino}`;
    if (this.ancestors.has(identity))
      throw failedPrecondition(`${quote(path)} leads back to a folder above it`);
    this.ancestors.add(identity);
    // A matcher remembers every path that it is asked about, so each folder gets its own.
    const matcher = ignore(IGNORE_OPTIONS).add(this.patterns);
    const isExcluded = (relative: string): boolean =>
      this.settings.exclude.length > 0 && matcher.ignores(relative);
    const entries: DirectoryEntry[] = [];
    for (const rawName of readdirSync(path, 'buffer')) {
      if (++this.visited % ENTRIES_PER_TURN === 0) {
        this.progressed();
        await setImmediate();
      }
      const name = rawName.toString();
      const rawPath = Buffer.concat([Buffer.from(`${path}/`), rawName]);
      const own = lstatSync(rawPath, { bigint: true });
      const isFollowed = own.isSymbolicLink() && this.settings.symlinks === 'follow';
      const found = isFollowed ? follow(rawPath) : own;
      if (isExcluded(`${prefix}${name}${found?.isDirectory() ? '/' : ''}`)) continue;
      const child = textOf(rawPath, 'the name');
      if (!found) throw failedPrecondition(`the symlink ${quote(child)} leads nowhere`);
      const entry = await this.addEntry(child, prefix, name, found);
      if (entry) entries.push(entry);
    }
    this.ancestors.delete(identity);
    this.counts.directories++;
    return this.addBytes(path, encodeDirectory({ entries, properties: undefined }));
  }

  private async addEntry(
    path: string,
    prefix: string,
    name: string,
    stats: BigIntStats,
  ): Promise<DirectoryEntry | undefined> {
    const named = { name, properties: undefined };
    if (stats.isDirectory()) {
      return { kind: 'directory', digest: await this.addFolder(path, `${prefix}${name}/`, stats), ...named };
    }
    if (!stats.isSymbolicLink()) {
      const isExecutable = (stats.mode & 0o111n) !== 0n;
      return { kind: 'file', digest: await this.addFile(path, stats), isExecutable, ...named };
    }
    if (this.settings.symlinks === 'skip') return undefined;
    if (this.settings.symlinks === 'error') throw failedPrecondition(`${quote(path)} is a symlink`);
    this.counts.symlinks++;
    return {
      kind: 'symlink',
      target: textOf(readlinkSync(path, 'buffer'), `in ${quote(path)}, the target`),
      ...named,
    };
  }

  private async addFile(path: string, stats: BigIntStats): Promise<Digest> {
    if (!stats.isFile()) {
      throw failedPrecondition(
        `${quote(path)} is not a file, a folder or a symlink; leave it out with --exclude`,
      );
    }
    this.counts.files++;
    if (stats.size <= SMALL_BLOB_BYTES) return this.addBytes(path, readFileSync(path));
    const digest = await hashFile(this.settings.fn, path, Number(stats.size), this.cas.call.signal);
    await this.sender.add({ digest, path });
    return digest;
  }

  private async addBytes(path: string, bytes: Buffer): Promise<Digest> {
    const digest = Digest.of(this.settings.fn, bytes);
    await this.sender.add({ digest, path, bytes });
    return digest;
  }
}

function follow(path: string | Buffer): BigIntStats | undefined {
  try {
    return statSync(path, { bigint: true });
  } catch (error) {
    if (['ENOENT', 'ENOTDIR', 'ELOOP'].includes(errnoOf(error) ?? '')) return undefined;
    throw error;
  }
}

function textOf(bytes: Buffer, what: string): string {
  if (isUtf8(bytes)) return bytes.toString();
  throw failedPrecondition(`${what} ${quote(bytes.toString())} is not UTF-8, which a Directory needs`);
}
