import type { Route } from '../cache/route.js';
import type { DigestFunction } from '../reapi/digest-function.js';
import type { Digest } from '../reapi/digest.js';
import type { BlobContent } from '../vfs/tree/inode.js';
import type { OutputPathRecord } from './output-path-records.js';

/** A running build. */
export interface Build {
  readonly record: OutputPathRecord;
  readonly route: Route;
  readonly fn: DigestFunction;
}

/** The content of a file that the route has. */
export function contentOn(route: Route, digest: Digest): BlobContent {
  return { kind: 'blob', digest, route: route.key, isPinned: route.isOnlyCopyHere(digest) };
}
