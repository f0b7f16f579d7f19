import type { Route, Routes } from '../../cache/route.js';
import { DigestFunction } from '../../reapi/digest-function.js';
import type { Timestamp } from '../attributes.js';
import { type ByteString, bytesToText, textToBytes } from '../byte-string.js';
import { fsError } from '../fs-error.js';
import { type CasEntry, type CasFolder, type CasNode, fixedEntries, timeAt } from './cas-node.js';
import { isLegalName } from './entry-node.js';
import { KINDS, KindFolder, type KindFolderParts } from './kind-folder.js';

export interface InstanceFolderParts extends KindFolderParts {
  readonly routes: Routes;
}

/** `cas/`, or a folder on the way from there to `[INSTANCE/]blobs/[FUNCTION/]KIND`. */
export class InstanceFolder implements CasFolder {
  readonly kind = 'folder';
  readonly isChanging = true;
  /** What the names of the instances below it start with. */
  private readonly prefix: string;

  constructor(
    private readonly parts: InstanceFolderParts,
    private readonly instance = '',
  ) {
    this.prefix = instance === '' ? '' : `${instance}/`;
  }

  get mtime(): Timestamp | undefined {
    return timeAt(this.parts.recent.instancesChangedAtMs);
  }

  lookup(name: ByteString): CasNode | undefined {
    // Under a default cluster any name is an instance, but a tool that probes for `.git` must not find one.
    if (name.startsWith('.') && !this.listedNames().has(name)) throw fsError('ENOENT');
    return this.child(name);
  }

  list(): readonly CasEntry[] {
    return [...this.listedNames()].map(([name, position]) => ({
      name,
      position,
      node: () => this.child(name),
    }));
  }

  /** With their positions: `blobs`, then what leads to a route, then what leads to an instance in use. */
  private listedNames(): Map<ByteString, number> {
    const { routes, recent } = this.parts;
    const configured = ['local', ...routes.prefixes].map((value, index) => ({ value, position: 1 + index }));
    const used = recent
      .instances()
      .map(({ value, position }) => ({ value, position: 1 + configured.length + position }));
    const names = new Map([['blobs', 0]]);
    for (const { value, position } of [...configured, ...used]) {
      if (!value.startsWith(this.prefix)) continue;
      const [name = ''] = textToBytes(value.slice(this.prefix.length)).split('/');
      if (isLegalName(name) && !names.has(name)) names.set(name, position);
    }
    return names;
  }

  private child(name: ByteString): CasNode | undefined {
    const { routes } = this.parts;
    if (name === 'blobs') {
      const route = routes.find(this.instance);
      return route && this.blobsFolder(route, undefined);
    }
    const longer = this.prefix + bytesToText(name);
    const leadsOn = routes.find(longer) ?? routes.prefixes.some((prefix) => prefix.startsWith(`${longer}/`));
    return leadsOn ? new InstanceFolder(this.parts, longer) : undefined;
  }

  private blobsFolder(route: Route, fn: DigestFunction | undefined): CasFolder {
    const lookup = (name: ByteString): CasNode | undefined => {
      const kind = KINDS.find((each) => each === name);
      if (kind) return new KindFolder(this.parts, route, fn, kind);
      const named = fn ? undefined : DigestFunction.byName(name);
      return named && this.blobsFolder(route, named);
    };
    const functions = fn ? [] : DigestFunction.all.map(({ name }) => name);
    return { kind: 'folder', lookup, list: () => fixedEntries([...KINDS, ...functions], lookup) };
  }
}
