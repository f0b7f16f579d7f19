import { Code, hasCode } from '../../base/status-error.js';
import type { Route, Routes } from '../../cache/route.js';
import { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import { parseDirectory } from '../../reapi/directory.js';
import type { BlobReader } from '../blob-reader.js';
import { type ByteString, bytesToText } from '../byte-string.js';
import type { CasEntry, CasFolder, CasNode } from './cas-node.js';
import { DirectoryFolder, type DirectorySource } from './directory-folder.js';

type Kind = (route: Route, digest: Digest) => CasNode;

/** The folders of `cas/[INSTANCE/]blobs/[FUNCTION/]KIND/HASH-SIZE`. */
export class CasLayout {
  private readonly kinds: ReadonlyMap<string, Kind>;

  constructor(
    private readonly routes: Routes,
    private readonly blobs: BlobReader,
  ) {
    this.kinds = new Map<string, Kind>([
      ['directory', (route, digest) => new DirectoryFolder(this.directories(route), digest, true)],
      ['file', (route, digest) => ({ kind: 'file', route: route.key, digest, permissions: 0o444 })],
    ]);
  }

  root(): CasFolder {
    return this.instanceFolder('');
  }

  private instanceFolder(instance: string): CasFolder {
    const child = (name: ByteString): CasNode | undefined => {
      if (name === 'blobs') {
        const route = this.routeOf(instance);
        return route && this.blobsFolder(route, undefined);
      }
      const longer = instance === '' ? bytesToText(name) : `${instance}/${bytesToText(name)}`;
      const leadsOn =
        this.routeOf(longer) ?? this.routes.prefixes.some((prefix) => prefix.startsWith(`${longer}/`));
      return leadsOn ? this.instanceFolder(longer) : undefined;
    };
    return folder(child, () => ['blobs']);
  }

  private blobsFolder(route: Route, fn: DigestFunction | undefined): CasFolder {
    const child = (name: ByteString): CasNode | undefined => {
      const kind = this.kinds.get(name);
      if (kind) return this.kindFolder(route, fn, kind);
      const named = fn ? undefined : DigestFunction.byName(name);
      return named && this.blobsFolder(route, named);
    };
    return folder(child, () => [
      ...this.kinds.keys(),
      ...(fn ? [] : DigestFunction.all.map(({ name }) => name)),
    ]);
  }

  private kindFolder(route: Route, fn: DigestFunction | undefined, kind: Kind): CasFolder {
    const child = (name: ByteString): CasNode | undefined => {
      const digest = parseBlobName(name, fn);
      return digest && kind(route, digest);
    };
    return folder(child, () => []);
  }

  private directories({ key: route }: Route): DirectorySource {
    return {
      route,
      load: (digest, path, use) =>
        this.blobs.load({ route, digest }, path, (bytes) => use(parseDirectory(digest.fn, bytes))),
    };
  }

  private routeOf(instance: string): Route | undefined {
    try {
      return this.routes.resolve(instance);
    } catch (error) {
      if (hasCode(error, Code.INVALID_ARGUMENT)) return undefined;
      throw error;
    }
  }
}

function folder(child: (name: ByteString) => CasNode | undefined, names: () => ByteString[]): CasFolder {
  const list = (): CasEntry[] =>
    names().flatMap((name): CasEntry[] => {
      const node = child(name);
      return node ? [[name, node]] : [];
    });
  return { kind: 'folder', lookup: child, list };
}

function parseBlobName(name: ByteString, named: DigestFunction | undefined): Digest | undefined {
  const [, hash = '', size = ''] = /^([0-9a-f]+)-(0|[1-9]\d*)$/.exec(name) ?? [];
  const fn = named ?? DigestFunction.impliedBy(hash);
  return fn?.isHash(hash) && Number.isSafeInteger(Number(size))
    ? Digest.parseText(fn, hash, size)
    : undefined;
}
