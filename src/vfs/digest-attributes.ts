import type { Digest } from '../reapi/digest.js';

/**
 * A file's extended attributes. The hash is raw bytes, and is named for its function, because Bazel takes
 * whatever `--unix_digest_hash_attribute_name` names for a hash of its own function, unchecked.
 */
export function digestAttributes(digest: Digest | undefined): ReadonlyMap<string, Buffer> {
  if (!digest) return new Map();
  return new Map([
    [`user.checksum.${digest.fn.name}`, Buffer.from(digest.hash, 'hex')],
    ['user.clientd.digest', Buffer.from(digest.toString())],
  ]);
}

/** The raw hash again, by a name that is never listed: `cp -a` cannot leave it on a copy that is then edited. */
export function unlistedHashAttribute(functionName: string): string {
  return `user.clientd.hash.${functionName}`;
}

export function digestAttribute(digest: Digest | undefined, name: string): Buffer | undefined {
  if (digest && name === unlistedHashAttribute(digest.fn.name)) return Buffer.from(digest.hash, 'hex');
  return digestAttributes(digest).get(name);
}
