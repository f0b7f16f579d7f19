import { LRUCache } from 'lru-cache';
import type { Log } from '../base/log.js';
import type { Database, Table } from '../store/database.js';
import { NodeId } from '../vfs/attributes.js';
import type { BlobAddress } from '../vfs/blob-reader.js';
import type { Prefetcher } from '../vfs/prefetch/prefetcher.js';
import type { Inode } from '../vfs/tree/inode.js';
import type { WritableTree } from '../vfs/tree/writable-tree.js';

const MAX_OUTPUT_PATHS = 64;
const MAX_FILES = 4096;
/** A path is forgotten once it has been fetched this often without being read. */
const CHANCES = 3;
const SAVE_AFTER_MS = 1000;
/** A row is a series of path hashes, each followed by a byte for its chances. */
const FILE_BYTES = 5;

/** The chances left by `Inode.buildPathHash`, the least recently read first. */
type ReadFiles = Map<number, number>;

/** Remembers which files of each output path are read, and fetches their next contents when those are staged. */
export class ReadHistory {
  private readonly table: Table;
  private readonly unsaved = new Set<string>();
  private readonly byOutputPath = new LRUCache<string, ReadFiles>({
    max: MAX_OUTPUT_PATHS,
    dispose: (_, id) => this.changed(id),
  });
  /** The output path that a folder is in. */
  private readonly owners = new LRUCache<number, string>({ max: 1024 });
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly tree: WritableTree,
    private readonly prefetcher: Prefetcher,
    private readonly database: Database,
    private readonly log: Log,
  ) {
    this.table = database.table('outputs.reads');
    for (const { key, value } of this.table.getRange())
      this.byOutputPath.set(key.toString('latin1'), decodeFiles(value));
    prefetcher.onOutputRead = (inode) => this.read(inode);
  }

  staged(outputPathId: string, pathHash: number, content: BlobAddress): void {
    const files = this.byOutputPath.get(outputPathId);
    const chances = files?.get(pathHash);
    if (!files || !chances || !this.prefetcher.fetchWhenIdle(content)) return;
    if (chances > 1) files.set(pathHash, chances - 1);
    else files.delete(pathHash);
    this.changed(outputPathId);
  }

  async stop(): Promise<void> {
    this.prefetcher.onOutputRead = undefined;
    await this.save();
  }

  private read({ parent, buildPathHash }: Inode): void {
    const id = this.outputPathOf(parent);
    if (id === undefined) return;
    let files = this.byOutputPath.get(id);
    if (!files) this.byOutputPath.set(id, (files = new Map<number, number>()));
    files.delete(buildPathHash);
    files.set(buildPathHash, CHANCES);
    if (files.size > MAX_FILES) {
      // Many at once: finding a Map's first key is slow after many deletions.
      for (const hash of [...files.keys()].slice(0, MAX_FILES / 8)) files.delete(hash);
    }
    this.changed(id);
  }

  private outputPathOf(folder: number): string | undefined {
    const known = this.owners.get(folder);
    if (known !== undefined) return known;
    const { rows } = this.tree;
    let top = rows.inode(folder);
    while (top && top.parent !== NodeId.OUTPUTS) top = rows.inode(top.parent);
    if (!top) return undefined;
    const [entry] = rows.list(NodeId.OUTPUTS, top.cookie - 1);
    if (entry?.child !== top.id) return undefined;
    this.owners.set(folder, entry.name);
    return entry.name;
  }

  private changed(id: string): void {
    this.unsaved.add(id);
    this.timer ??= setTimeout(() => void this.save(), SAVE_AFTER_MS).unref();
  }

  private async save(): Promise<void> {
    clearTimeout(this.timer);
    this.timer = undefined;
    const ids = [...this.unsaved];
    this.unsaved.clear();
    if (ids.length === 0) return;
    try {
      await this.database.transaction(() => {
        for (const id of ids) {
          const files = this.byOutputPath.peek(id);
          if (files?.size) this.table.putSync(Buffer.from(id, 'latin1'), encodeFiles(files));
          else this.table.removeSync(Buffer.from(id, 'latin1'));
        }
      });
    } catch (err) {
      this.log.warn({ err }, 'could not save which outputs were read');
    }
  }
}

function encodeFiles(files: ReadFiles): Buffer {
  const row = Buffer.alloc(FILE_BYTES * files.size);
  let offset = 0;
  for (const [hash, chances] of files) offset = row.writeUInt8(chances, row.writeUInt32BE(hash, offset));
  return row;
}

function decodeFiles(row: Buffer): ReadFiles {
  const files: ReadFiles = new Map();
  for (let offset = 0; offset + FILE_BYTES <= row.length; offset += FILE_BYTES)
    files.set(row.readUInt32BE(offset), row.readUInt8(offset + 4));
  return files;
}
