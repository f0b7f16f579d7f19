import { quote } from '../base/status-error.js';
import type { Hash } from '../cache/keyed/by-hash.js';
import { DigestFunction } from '../reapi/digest-function.js';
import { HttpError } from './http-error.js';

/** What a path names in the cache. */
export type Target =
  | { readonly kind: 'cas' | 'ac'; readonly instance: string; readonly hash: Hash }
  | { readonly kind: 'opaque'; readonly instance: string; readonly name: string };

/** With `layout=bazel`, ccache pads its 40 digits to 64 by repeating them, as no real hash does. */
const CCACHE_AS_ACTION = /^([0-9a-f]{24})[0-9a-f]{16}\1$/;
/** The folders that sccache and ccache spread their keys over, and the key. */
const KEY_WITH_FOLDERS = /(?:^|\/)(?:(?:[0-9a-f]\/){3}|[0-9a-f]{2}\/)?[^/]*$/;

/** The decoded segments of a request's path. Empty ones are dropped, since clients join URLs carelessly. */
export function segmentsOf(url: string): string[] {
  const [path = ''] = url.split('?', 1);
  const malformed = (): HttpError => new HttpError(400, `${quote(path)} is not a valid path`);
  if (!path.startsWith('/')) throw malformed();
  let segments: string[];
  try {
    segments = decodeURIComponent(path).split('/').filter(Boolean);
  } catch {
    throw malformed();
  }
  if (segments.some((segment) => /^\.\.?$|\p{Cc}/u.test(segment))) throw malformed();
  return segments;
}

export function targetOf(segments: readonly string[]): Target {
  const name = segments.join('/');
  const [kind, hex = ''] = segments.slice(-2);
  const isTyped = segments.length >= 2 && (kind === 'cas' || kind === 'ac');
  // "ac" is also one of the folders of ccache's default layout, whose keys are 31 or 38 characters after it.
  const isCcache = kind === 'ac' && (CCACHE_AS_ACTION.test(hex) || /^([0-9a-v]{31}|[0-9a-f]{38})$/.test(hex));
  if (!isTyped || isCcache) return { kind: 'opaque', instance: name.replace(KEY_WITH_FOLDERS, ''), name };
  const fn = DigestFunction.impliedBy(hex);
  if (!fn?.isHash(hex)) {
    throw new HttpError(400, `${quote(hex)} is not a hash, such as the 64 lower-case hex digits of SHA-256`);
  }
  return { kind, instance: segments.slice(0, -2).join('/'), hash: { fn, hex } };
}
