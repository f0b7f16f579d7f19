import { untilAborted } from '../base/clock.js';
import { StatusError, notFound, quote } from '../base/status-error.js';
import type { Routes } from '../cache/route.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { Directory } from '../reapi/directory.js';
import type { admin } from '../reapi/messages.js';
import { checkTreeSize } from '../reapi/tree-size.js';
import type { BlobStore } from '../store/blob-store.js';
import { type Awaitable, NodeId, isFolder } from '../vfs/attributes.js';
import type { BlobAddress } from '../vfs/blob-reader.js';
import { type ByteString, bytesToText } from '../vfs/byte-string.js';
import type { CasNode } from '../vfs/cas/cas-node.js';
import { DirectoryFolder } from '../vfs/cas/directory-folder.js';
import type { Inode } from '../vfs/tree/inode.js';
import type { Vfs } from '../vfs/vfs.js';
import { walkFiles } from './walk-files.js';

/** Small blobs that are asked for together share a batch. The cluster's own bound holds the large ones. */
const DOWNLOADS_AT_ONCE = 128;
const REPORT_EVERY_MS = 100;
const MAX_FAILURES_NAMED = 10;
const MAX_SYMLINKS_PER_REPORT = 1000;
/** With this many transient failures in a row, the cluster is down, and the rest would fail alike. */
const GIVE_UP_AFTER = 2 * DOWNLOADS_AT_ONCE;
const TOP_FOLDERS = new Map<string, number>([
  ['outputs', NodeId.OUTPUTS],
  ['scratch', NodeId.SCRATCH],
]);

type Found = { readonly path: () => ByteString } & (
  | { readonly kind: 'file'; readonly address: BlobAddress }
  | { readonly kind: 'symlink' }
  | { readonly kind: 'failure'; readonly cause: unknown }
);

/** Downloads the lazy files under some paths of the mount. Symlinks are reported, for the client to resolve. */
export class Fetcher {
  private readonly totals = { files: 0, totalBytes: 0, presentBytes: 0, downloadedBytes: 0, failedFiles: 0 };
  private readonly failures: string[] = [];
  private readonly symlinks: Buffer[] = [];
  private readonly downloads = new Set<Promise<void>>();
  private transientFailures = 0;
  private wake: (() => void) | undefined;

  constructor(
    private readonly vfs: Vfs,
    private readonly routes: Routes,
    private readonly store: BlobStore,
  ) {}

  async *fetch(paths: readonly ByteString[], call: Call): AsyncIterable<admin.IFetchProgress> {
    let reportedAtMs = performance.now();
    const isReportDue = (): boolean =>
      this.symlinks.length >= MAX_SYMLINKS_PER_REPORT || performance.now() - reportedAtMs > REPORT_EVERY_MS;
    const report = (): admin.IFetchProgress => {
      reportedAtMs = performance.now();
      return { ...this.totals, failures: this.failures, symlinks: this.symlinks.splice(0) };
    };

    const walk = this.findAll(paths, call);
    for (;;) {
      // A folder is loaded as for the mount, which retries for long and knows nothing of this call.
      const next = await untilAborted(walk.next(), call.signal);
      if (next.done) break;
      this.take(next.value, call);
      while (this.downloads.size >= DOWNLOADS_AT_ONCE) await this.oneEnds();
      if (isReportDue()) yield report();
      if (this.transientFailures >= GIVE_UP_AFTER) break;
    }
    while (this.downloads.size > 0) {
      await this.oneEnds();
      if (isReportDue()) yield report();
    }
    await this.store.settled();
    yield report();
  }

  private oneEnds(): Promise<void> {
    return new Promise((resolve) => (this.wake = resolve));
  }

  private take(found: Found, call: Call): void {
    if (found.kind === 'symlink') return void this.symlinks.push(Buffer.from(found.path(), 'latin1'));
    if (found.kind === 'failure') return this.fail(found, found.cause);
    const { sizeBytes } = found.address.digest;
    this.totals.files++;
    this.totals.totalBytes += sizeBytes;
    if (this.store.has(found.address.digest)) {
      this.totals.presentBytes += sizeBytes;
      return;
    }
    const download = this.download(found.address, call)
      .catch((cause: unknown) => this.fail(found, cause))
      .finally(() => {
        this.downloads.delete(download);
        this.wake?.();
      });
    this.downloads.add(download);
  }

  private async download({ route, digest }: BlobAddress, call: Call): Promise<void> {
    (await this.routes.byKey(route).blobs.open(digest, call)).close();
    this.totals.downloadedBytes += digest.sizeBytes;
    this.transientFailures = 0;
  }

  private fail({ path }: Found, cause: unknown): void {
    const error = StatusError.from(cause);
    if (error.isTransient) this.transientFailures++;
    if (this.totals.failedFiles++ < MAX_FAILURES_NAMED)
      this.failures.push(`${bytesToText(path())}: ${error.message}`);
  }

  private async *findAll(paths: readonly ByteString[], call: Call): AsyncGenerator<Found> {
    for (const path of paths) {
      const [top, ...names] = path.split('/').filter(Boolean);
      if (top === undefined) yield* this.findAll([...TOP_FOLDERS.keys()], call);
      else if (top === 'cas') yield* this.findInCas(await this.casNodeAt(names, path), path, call);
      else yield* this.findInTree(await this.inodeAt(top, names, path), path, call);
    }
  }

  private async inodeAt(top: string, names: readonly ByteString[], path: ByteString): Promise<Inode> {
    const { tree, folders } = this.vfs;
    let inode = tree.rows.inode(TOP_FOLDERS.get(top) ?? 0);
    for (const name of names) {
      if (inode) await folders.expand(inode.id);
      inode = inode && tree.lookup(inode.id, name);
    }
    if (!inode) throw notInMount(path);
    return inode;
  }

  private async *findInTree(
    root: Inode,
    rootPath: ByteString,
    call: Call,
    isChecked = false,
  ): AsyncIterable<Found> {
    const { tree, folders } = this.vfs;
    const describe = ({ content }: Inode, path: () => ByteString): Found[] => {
      if (content.kind === 'blob') return [{ kind: 'file', address: content, path }];
      return content.kind === 'symlink' ? [{ kind: 'symlink', path }] : [];
    };
    if (!isFolder(root)) return yield* describe(root, () => rootPath);
    const { content } = root;
    try {
      if (content.kind === 'directory' && !isChecked)
        await checkSize(content.digest, (digest) => folders.load({ ...content, digest }, root.id), call);
      await folders.expand(root.id);
    } catch (cause) {
      yield { kind: 'failure', cause, path: () => rootPath };
      return;
    }
    for await (const batch of walkFiles(tree, root.id)) {
      for (const { inode, parent, name } of batch) {
        const path = (): ByteString => `${tree.bytePathOf(parent)}/${name}`;
        yield* isFolder(inode)
          ? this.findInTree(inode, path(), call, content.kind === 'directory')
          : describe(inode, path);
      }
    }
  }

  private async casNodeAt(names: readonly ByteString[], path: ByteString): Promise<CasNode> {
    let node: CasNode | undefined = this.vfs.cas;
    for (const name of names)
      node = node?.kind === 'folder' ? await node.lookup(name, () => bytesToText(path)) : undefined;
    if (!node) throw notInMount(path);
    return node;
  }

  private async *findInCas(root: CasNode, rootPath: ByteString, call: Call): AsyncIterable<Found> {
    const pending: [CasNode | undefined, ByteString, isChecked: boolean][] = [[root, rootPath, false]];
    for (let next = pending.pop(); next; next = pending.pop()) {
      const [node, where, isChecked] = next;
      const path = (): ByteString => where;
      if (node?.kind === 'file') yield { kind: 'file', address: node, path };
      if (node?.kind === 'symlink') yield { kind: 'symlink', path };
      if (node?.kind !== 'folder') continue;
      call.signal.throwIfAborted();
      try {
        const isMessage = node instanceof DirectoryFolder;
        if (isMessage && !isChecked) {
          const load = (digest: Digest): Awaitable<Directory> =>
            node.source.load(
              digest,
              () => bytesToText(where),
              (directory) => directory,
            );
          await checkSize(node.digest, load, call);
        }
        for (const entry of await node.list(() => bytesToText(where)))
          pending.push([entry.node(), `${where}/${entry.name}`, isMessage]);
      } catch (cause) {
        yield { kind: 'failure', cause, path };
      }
      await new Promise(setImmediate);
    }
  }
}

/** A folder that cannot be loaded is left to the walk, which reports it with its path. */
function checkSize(root: Digest, load: (digest: Digest) => Awaitable<Directory>, call: Call): Promise<void> {
  return checkTreeSize(root, async (digest) => {
    call.signal.throwIfAborted();
    try {
      return await load(digest);
    } catch (cause) {
      if (StatusError.from(cause).isTransient) throw cause;
      return undefined;
    }
  });
}

function notInMount(path: ByteString): StatusError {
  return notFound(`the mount has no ${quote(bytesToText(path))}`);
}
