import type { ObjectEndpoint } from '../../config/config.js';

/** A blob as it is, or in bazel-remote's compressed form. */
export type BlobForm = 'cas' | 'cas.v2';

/** Where bazel-remote keeps an entry in each kind of store. A folder is laid out as Bazel's `--disk_cache`. */
export function objectKey(endpoint: ObjectEndpoint, kind: BlobForm | 'ac', hash: string): string {
  const isSharded = endpoint.kind !== 'http' && endpoint.kind !== 'gs';
  const key = isSharded ? `${kind}/${hash.slice(0, 2)}/${hash}` : `${kind}/${hash}`;
  if (endpoint.kind === 'file' || endpoint.prefix === '') return key;
  // bazel-remote applies the prefix twice on Azure, and its containers must work as they are.
  const prefix = endpoint.kind === 'azblob' ? `${endpoint.prefix}/${endpoint.prefix}` : endpoint.prefix;
  return `${prefix}/${key}`;
}
