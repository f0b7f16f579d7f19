import type { BlobKind, RecentUse } from '../../cache/recent-use.js';
import type { Route } from '../../cache/route.js';
import { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import { type Awaitable, type Timestamp, andThen } from '../attributes.js';
import type { BlobAddress } from '../blob-reader.js';
import type { ByteString } from '../byte-string.js';
import { ActionFolder, type ActionFolderParts, scriptFile } from './action-folder.js';
import { type CasEntry, type CasFolder, type CasNode, timeAt } from './cas-node.js';

export const KINDS: readonly BlobKind[] = ['action', 'command', 'directory', 'executable', 'file', 'tree'];

export interface KindFolderParts extends ActionFolderParts {
  readonly recent: RecentUse;
}

/** Holds every blob under its name `HASH-SIZE`, and lists those that were used lately. */
export class KindFolder implements CasFolder {
  readonly kind = 'folder';
  readonly isChanging = true;

  constructor(
    private readonly parts: KindFolderParts,
    private readonly route: Route,
    private readonly fn: DigestFunction | undefined,
    private readonly blobKind: BlobKind,
  ) {}

  get mtime(): Timestamp | undefined {
    return timeAt(this.parts.recent.blobs(this.route, this.blobKind)?.changedAtMs);
  }

  lookup(name: ByteString, path: () => string): Awaitable<CasNode | undefined> {
    const digest = parseBlobName(name, this.fn);
    if (!digest) return undefined;
    const { blobs, recent } = this.parts;
    const address = { route: this.route.key, digest };
    const isListed = recent.blobs(this.route, this.blobKind)?.peek(digest.key) !== undefined;
    const found: Awaitable<CasNode | undefined> =
      this.blobKind === 'command'
        ? blobs.load(address, () => `${path()}/${name}`, scriptFile)
        : this.nodeAt(address, !isListed);
    return andThen(found, (node) => {
      recent.noteBlob(this.route, this.blobKind, digest);
      return node;
    });
  }

  list(): readonly CasEntry[] {
    const used = this.parts.recent.blobs(this.route, this.blobKind)?.list() ?? [];
    return used
      .filter(({ value: { fn } }) => (this.fn ? fn === this.fn : fn.isImplied))
      .map(({ value: digest, position }) => ({
        name: `${digest.hash}-${digest.sizeBytes}`,
        position,
        node: () => this.nodeAt({ route: this.route.key, digest }, false),
      }));
  }

  /** `ls -l` must download nothing, so only the first `stat` of a name that `isNew` may, for a folder's time. */
  private nodeAt(address: BlobAddress, isNew: boolean): CasNode | undefined {
    const { blobs, folders } = this.parts;
    let mayDownload = isNew;
    const shouldLoadTime = (): boolean => {
      const shouldLoad = mayDownload || blobs.isHere(address);
      mayDownload = false;
      return shouldLoad;
    };
    switch (this.blobKind) {
      case 'action':
        return new ActionFolder(this.parts, address);
      case 'command': {
        // A script's size is unknown without its Command.
        const bytes = Buffer.allocUnsafe(address.digest.sizeBytes);
        return blobs.readIfHere(address, bytes, 0) ? scriptFile(bytes) : undefined;
      }
      case 'directory':
        return folders.directory(address, shouldLoadTime);
      case 'tree':
        return folders.tree(address, shouldLoadTime);
      case 'executable':
        return { kind: 'file', ...address, permissions: 0o555 };
      case 'file':
        return { kind: 'file', ...address, permissions: 0o444 };
    }
  }
}

function parseBlobName(name: ByteString, named: DigestFunction | undefined): Digest | undefined {
  const [, hash = '', size = ''] = /^([0-9a-f]+)-(0|[1-9]\d*)$/.exec(name) ?? [];
  const fn = named ?? DigestFunction.impliedBy(hash);
  return fn?.isHash(hash) && Number.isSafeInteger(Number(size))
    ? Digest.parseText(fn, hash, size)
    : undefined;
}
