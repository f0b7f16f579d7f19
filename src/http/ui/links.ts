import { invalidArgument, quote } from '../../base/status-error.js';
import { parseRouteKey } from '../../cache/route-address.js';
import { checkInstanceName } from '../../cache/routing-table.js';
import type { BlobKind, BlobRef } from '../../insight/browse/blob-ref.js';
import { actionOf } from '../../insight/browse/runs.js';
import { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import type { admin } from '../../reapi/messages.js';
import type { Link } from './page.js';

type Parameters = Readonly<Record<string, string | number | null | undefined>>;

/** The way that led to a blob, which its digest does not tell. */
export type Context = {
  readonly build?: string | null;
  readonly action?: string;
  /** What the action calls the blob. */
  readonly name?: string | null;
};

/** A link to the same page, with other parameters. Those that are empty are left out. */
export function withQuery(query: URLSearchParams | undefined, changes: Parameters): string {
  const changed = new URLSearchParams(query);
  for (const [name, value] of Object.entries(changes)) {
    if (value) changed.set(name, String(value));
    else changed.delete(name);
  }
  return `?${changed.toString()}`;
}

export function digestName({ fn, hash, sizeBytes }: Digest): string {
  return `${fn.name}-${hash}-${sizeBytes}`;
}

/** Reads what `digestName` wrote. */
export function parseBlob(name: string, query: URLSearchParams): BlobRef {
  const [, functionName = '', hash = '', size = ''] = /^(\w+)-(\w+)-(\w+)$/.exec(name) ?? [];
  const fn = DigestFunction.byName(functionName);
  if (!fn) throw invalidArgument(`${quote(name)} is not FUNCTION-HASH-SIZE`);
  const routeKey = query.get('route') ?? '';
  checkInstanceName(parseRouteKey(routeKey).instance);
  return { routeKey, digest: Digest.parseText(fn, hash, size) };
}

export function blobHref(kind: BlobKind, { routeKey, digest }: BlobRef, context: Context = {}): string {
  return `/${kind}/${digestName(digest)}${withQuery(undefined, { route: routeKey, ...context })}`;
}

export function runHref(run: admin.IActionRun): string {
  return blobHref('action', actionOf(run), { build: run.buildId });
}

/** A client chooses its ids, and one such as ".." could not be a segment of a path. */
export function buildHref(
  id: string,
  view: 'timeline' | 'explain' = 'timeline',
  more: Parameters = {},
): string {
  return `/${view}${withQuery(undefined, { build: id, ...more })}`;
}

export function shortId(id: string): string {
  return /^[0-9a-f-]{16,}$/.test(id) ? id.slice(0, 8) : id;
}

/** The pages that the query says were on the way to a blob. */
export function trailOf(query: URLSearchParams): Link[] {
  const [build, actionName] = [query.get('build'), query.get('action')];
  const trail = build
    ? [
        { text: 'Builds', href: '/builds' },
        { text: `Build ${shortId(build)}`, href: buildHref(build) },
      ]
    : [{ text: 'Browse', href: '/browse' }];
  if (!actionName) return trail;
  const action = parseBlob(actionName, query);
  return [
    ...trail,
    { text: `Action ${shortId(action.digest.hash)}`, href: blobHref('action', action, { build }) },
  ];
}
