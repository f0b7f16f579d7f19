import { EventEmitter, once } from 'node:events';
import { Code, StatusError } from '../../base/status-error.js';
import type { ByteString } from '../../vfs/byte-string.js';
import type { FileSystem } from '../../vfs/file-system.js';
import { fsError } from '../../vfs/fs-error.js';
import type { Invalidation, KernelCache } from '../../vfs/kernel-view.js';

const MAX_HANDLE = 2 ** 31 - 1;
const MAX_OPEN_FILES = 1_000_000;
/** `close` returns before we hear of it, so a file that seems open may be closed already. */
const CLOSE_WAIT_MS = 1000;
const FINALIZE_WAIT_MS = 100;

export interface OpenFile {
  readonly id: number;
  readonly isWritable: boolean;
  path: ByteString;
  /** It has been unlinked, and `path` is the name that libfuse made up for it. */
  isHidden: boolean;
}

/** The files that programs have open. Each holds one look-up of its node. */
export class OpenFiles implements KernelCache {
  private readonly byHandle = new Map<number, OpenFile>();
  private readonly byPath = new Map<ByteString, Set<OpenFile>>();
  private readonly byId = new Map<number, Set<OpenFile>>();
  private readonly events = new EventEmitter().setMaxListeners(0);
  private lastHandle = 0;

  constructor(private readonly fs: FileSystem) {}

  /** Takes over one look-up of the node, unless it throws. */
  add(id: number, path: ByteString, isWritable: boolean): number {
    if (this.byHandle.size >= MAX_OPEN_FILES) {
      throw new StatusError(Code.RESOURCE_EXHAUSTED, 'too many open files', { errno: 'ENFILE' });
    }
    do this.lastHandle = (this.lastHandle % MAX_HANDLE) + 1;
    while (this.byHandle.has(this.lastHandle));
    const file = { id, path, isWritable, isHidden: false };
    this.byHandle.set(this.lastHandle, file);
    join(this.byPath, path, file);
    join(this.byId, id, file);
    return this.lastHandle;
  }

  get(handle: number): OpenFile {
    const file = this.byHandle.get(handle);
    if (!file) throw fsError('ESTALE');
    return file;
  }

  /** The handles on one path all have the same node. */
  at(path: ByteString): OpenFile | undefined {
    const [file] = this.byPath.get(path) ?? [];
    return file;
  }

  close(handle: number): void {
    const file = this.get(handle);
    this.byHandle.delete(handle);
    leave(this.byPath, file.path, file);
    leave(this.byId, file.id, file);
    this.fs.forget(file.id, 1);
    this.events.emit('close');
  }

  closeAll(): void {
    for (const handle of this.byHandle.keys()) this.close(handle);
  }

  hide(path: ByteString, hiddenPath: ByteString): void {
    for (const file of [...(this.byPath.get(path) ?? [])]) {
      file.isHidden = true;
      this.setPath(file, hiddenPath);
    }
  }

  move(from: ByteString, to: ByteString): void {
    const inside = `${from}/`;
    for (const file of this.byHandle.values()) {
      if (file.path !== from && !file.path.startsWith(inside)) continue;
      this.setPath(file, to + file.path.slice(from.length));
    }
  }

  /** The kernel keeps one size and one page cache for a path, which an old and a new file would share. */
  hasOtherNode(path: ByteString, id: number): boolean {
    return (this.at(path)?.id ?? id) !== id;
  }

  /** Each hard link has its own size and page cache, which would miss what is written through another. */
  hasRivalLink(path: ByteString, id: number, isWritable: boolean): boolean {
    const files = [...(this.byId.get(id) ?? [])];
    return files.some((file) => file.path !== path && (isWritable || file.isWritable));
  }

  /** Tries again after each close, while `attempt` gives nothing, and soon fails with EBUSY. */
  async retryAfterClose<T>(attempt: () => Promise<T | undefined>): Promise<T> {
    for (let patience: AbortSignal | undefined; ;) {
      const result = await attempt();
      if (result !== undefined) return result;
      if (patience?.aborted) {
        throw new StatusError(Code.FAILED_PRECONDITION, 'the file is in use', { errno: 'EBUSY' });
      }
      patience ??= AbortSignal.timeout(CLOSE_WAIT_MS);
      await this.nextClose(patience);
    }
  }

  mayHoldWrites(id: number): boolean {
    return [...(this.byId.get(id) ?? [])].some((file) => file.isWritable);
  }

  /** Nothing is cached but the pages of open files, and only closing a file makes the kernel write those. */
  async invalidate(invalidations: readonly Invalidation[]): Promise<void> {
    const isPending = (one: Invalidation): boolean => one.kind === 'contents' && this.mayHoldWrites(one.id);
    const patience = AbortSignal.timeout(FINALIZE_WAIT_MS);
    while (invalidations.some(isPending) && !patience.aborted) await this.nextClose(patience);
  }

  private async nextClose(signal: AbortSignal): Promise<void> {
    await once(this.events, 'close', { signal }).catch(() => {});
  }

  private setPath(file: OpenFile, path: ByteString): void {
    leave(this.byPath, file.path, file);
    file.path = path;
    join(this.byPath, path, file);
  }
}

function join<Key>(groups: Map<Key, Set<OpenFile>>, key: Key, file: OpenFile): void {
  groups.set(key, (groups.get(key) ?? new Set<OpenFile>()).add(file));
}

function leave<Key>(groups: Map<Key, Set<OpenFile>>, key: Key, file: OpenFile): void {
  const group = groups.get(key);
  group?.delete(file);
  if (group?.size === 0) groups.delete(key);
}
