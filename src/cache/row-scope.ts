import { createHash } from 'node:crypto';
import type { ClusterConfig } from '../config/config.js';
import { isObjectEndpoint } from '../config/object-endpoint.js';
import { Digest } from '../reapi/digest.js';

const SCOPE_BYTES = 12;

/** Keeps one route's or cluster's rows apart from the others', by a key prefix of fixed length. */
export class RowScope {
  readonly prefix: Buffer;
  /** The prefix as a key for maps. */
  readonly id: string;

  constructor(name: string) {
    this.prefix = createHash('sha256').update(name).digest().subarray(0, SCOPE_BYTES);
    this.id = this.prefix.toString('latin1');
  }

  /** What is known of one server says nothing of the next one to be given its prefix. */
  static atCluster({ endpoint, s3, gcs, azblob }: ClusterConfig, name: string): RowScope {
    if (isObjectEndpoint(endpoint)) {
      // A bucket's name is unique only within its server or account.
      const owner = [(s3 ?? gcs ?? azblob)?.endpoint, azblob?.account];
      return new RowScope(JSON.stringify([name, endpoint, ...owner]));
    }
    const server =
      endpoint.kind === 'unix' ? [endpoint.path] : [endpoint.host.toLowerCase(), endpoint.port, endpoint.tls];
    return new RowScope(JSON.stringify([name, ...server]));
  }

  static digestOf(key: Buffer): Digest {
    return Digest.readFrom(key, SCOPE_BYTES);
  }

  /** The start that the keys of all digests with this hash share. */
  hashKeyOf(digest: Digest): Buffer {
    return this.keyOf(digest).subarray(0, SCOPE_BYTES + 1 + digest.fn.hashBytes);
  }

  keyOf(digest: Digest): Buffer {
    const key = Buffer.allocUnsafe(SCOPE_BYTES + digest.storedLength);
    key.set(this.prefix);
    digest.writeTo(key, SCOPE_BYTES);
    return key;
  }
}
