import type { Digest } from '../../reapi/digest.js';

/** What a blob is taken for. These are also the names of folders in the mount. */
export const BLOB_KINDS = ['action', 'directory', 'tree', 'file'] as const;
export type BlobKind = (typeof BLOB_KINDS)[number];

/** A blob, with the route to read it from. */
export interface BlobRef {
  readonly routeKey: string;
  readonly digest: Digest;
}
