import { parseRouteKey } from '../../cache/route-address.js';
import type { Routes } from '../../cache/route.js';
import { word } from '../../reapi/command-script.js';
import { blobsFolderOf } from '../history/action-path.js';
import type { BlobKind, BlobRef } from './blob-ref.js';

/** Quoted only if a shell would otherwise change it. */
export function shellWord(text: string): string {
  return /^[\w@%+:,./-][\w@%+=:,./-]*$/.test(text) ? text : word(text);
}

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
    const instance = this.instanceOf(blob.routeKey);
    if (instance === undefined) return undefined;
    const route = instance === '' ? [] : [`--instance=${instance}`];
    return ['clientd', ...words, ...route, blob.digest.toString(), ...after].map(shellWord).join(' ');
  }

  private instanceOf(routeKey: string): string | undefined {
    const { cluster, instance } = parseRouteKey(routeKey);
    const name = [cluster, instance].filter(Boolean).join('/');
    return this.routes.find(name)?.key === routeKey ? name : undefined;
  }
}
