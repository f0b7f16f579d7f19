import type { Routes } from '../../cache/route.js';
import { shellWord } from '../../reapi/shell-word.js';
import { blobsFolderOf, instanceNameOf } from '../route-names.js';
import type { BlobKind, BlobRef } from './blob-ref.js';

/** How to get at a blob from a terminal. Neither way exists if no instance name leads to its route. */
export class Whereabouts {
  constructor(
    private readonly routes: Pick<Routes, 'find'>,
    private readonly mountPath: string | undefined,
  ) {}

  /** `names` lead on from a folder. */
  path(kind: BlobKind, { routeKey, digest }: BlobRef, names: readonly string[] = []): string | undefined {
    const folder = blobsFolderOf(this.routes, routeKey);
    if (folder === undefined || this.mountPath === undefined) return undefined;
    const name = `${digest.hash}-${digest.sizeBytes}`;
    return [this.mountPath, folder, digest.fn.name, kind, name, ...names].join('/');
  }

  /** `clientd WORDS DIGEST AFTER`, as a line for a shell. */
  command(words: readonly string[], blob: BlobRef, after: readonly string[] = []): string | undefined {
    const instance = instanceNameOf(this.routes, blob.routeKey);
    if (instance === undefined) return undefined;
    const route = instance === '' ? [] : [`--instance=${instance}`];
    return ['clientd', ...words, ...route, blob.digest.toString(), ...after].map(shellWord).join(' ');
  }
}
