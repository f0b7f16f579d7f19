import { type BigIntStats, constants } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { errnoOf } from '../base/status-error.js';
import { gather } from '../cache/blob-chunks.js';
import type { Route } from '../cache/route.js';
import { WHOLE_BLOB } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import {
  type Directory,
  type DirectoryEntry,
  checkStructureSize,
  parseDirectory,
} from '../reapi/directory.js';
import { checkTreeSize } from '../reapi/tree-size.js';
import type { Timestamp } from '../vfs/attributes.js';
import { type ActionRoot, type RootNode, nameToText } from './action-root.js';
import type { OutputSink } from './output-sink.js';

const ENTRIES_AT_ONCE = 32;

/** An input root of plain files, for when there is no mount. */
export async function createPlainRoot(
  parent: string,
  route: Route,
  digest: Digest,
  call: Call,
): Promise<ActionRoot> {
  const path = await fs.mkdtemp(join(parent, 'root-'));
  try {
    await writeInputs(path, route, digest, call);
  } catch (error) {
    await removeTree(path);
    throw error;
  }
  return {
    path,
    waitedMs: 0,
    top: async () => new PlainNode(path, await fs.lstat(path, { bigint: true })),
    remove: () => removeTree(path),
  };
}

/** Also where an action has taken away its own permissions. */
export async function removeTree(path: string): Promise<void> {
  const remove = (): Promise<void> => fs.rm(path, { recursive: true, force: true });
  const unlock = async (folder: Buffer): Promise<void> => {
    await fs.chmod(folder, 0o700);
    for (const name of await fs.readdir(folder, 'buffer')) {
      const child = Buffer.concat([folder, Buffer.from('/'), name]);
      const stats = await fs.lstat(child).catch(() => undefined);
      if (stats?.isDirectory()) await unlock(child).catch(() => {});
    }
  };
  await remove().catch(() => unlock(Buffer.from(path)).then(remove));
}

async function writeInputs(root: string, { blobs }: Route, top: Digest, call: Call): Promise<void> {
  const pending: [string, DirectoryEntry][] = [];
  const load = async (digest: Digest): Promise<Directory> => {
    checkStructureSize(digest, 'Directory');
    return parseDirectory(digest.fn, await gather(digest, blobs.read(digest, WHOLE_BLOB, call)));
  };
  const list = async (folder: string, digest: Digest): Promise<void> => {
    for (const entry of (await load(digest)).entries) pending.push([join(folder, entry.name), entry]);
  };
  const write = async ([path, entry]: [string, DirectoryEntry]): Promise<void> => {
    if (entry.kind === 'symlink') return fs.symlink(entry.target, path);
    if (entry.kind === 'directory') return fs.mkdir(path).then(() => list(path, entry.digest));
    await fs.writeFile(path, blobs.read(entry.digest, WHOLE_BLOB, call), { flag: 'wx' });
    const { mtime, unixMode } = entry.properties ?? {};
    await fs.chmod(path, (unixMode?.value ?? (entry.isExecutable ? 0o555 : 0o444)) & 0o777);
    if (!mtime) return;
    const seconds = (mtime.seconds ?? 0) + (mtime.nanos ?? 0) / 1e9;
    await fs.utimes(path, seconds, seconds);
  };

  await checkTreeSize(top, load);
  await list(root, top);
  while (pending.length > 0) {
    call.signal.throwIfAborted();
    // All of them end before a failure has the root removed.
    const outcomes = await Promise.allSettled(pending.splice(-ENTRIES_AT_ONCE).map(write));
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }
}

class PlainNode implements RootNode {
  readonly mode: number;
  readonly mtime: Timestamp;

  constructor(
    private readonly path: string,
    stats: BigIntStats,
  ) {
    this.mode = Number(stats.mode);
    const nanos = ((stats.mtimeNs % 1_000_000_000n) + 1_000_000_000n) % 1_000_000_000n;
    this.mtime = { seconds: Number((stats.mtimeNs - nanos) / 1_000_000_000n), nanos: Number(nanos) };
  }

  async child(name: string): Promise<RootNode | undefined> {
    const path = join(this.path, name);
    try {
      return new PlainNode(path, await fs.lstat(path, { bigint: true }));
    } catch (error) {
      if (errnoOf(error) === 'ENOENT') return undefined;
      throw error;
    }
  }

  async names(): Promise<string[]> {
    return (await fs.readdir(this.path, 'buffer')).map(nameToText);
  }

  makeFolder(name: string): Promise<void> {
    return fs.mkdir(join(this.path, name));
  }

  async target(): Promise<string> {
    return nameToText(await fs.readlink(this.path, 'buffer'));
  }

  async store(sink: OutputSink): Promise<Digest> {
    const file = await fs.open(this.path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    try {
      return await sink.putFile((await file.stat()).size, async (target, position) =>
        target.subarray(0, (await file.read(target, 0, target.length, position)).bytesRead),
      );
    } finally {
      await file.close();
    }
  }
}
