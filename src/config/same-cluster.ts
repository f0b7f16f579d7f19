import { isDeepStrictEqual } from 'node:util';
import type { ClusterConfig } from './config.js';
import { Secret } from './secret.js';

/** Compares secrets too, which any plain comparison finds equal. */
export function isSameCluster(a: ClusterConfig, b: ClusterConfig): boolean {
  const reveal = (_key: string, value: unknown): unknown =>
    value instanceof Secret ? value.reveal() : value;
  const plain = (config: ClusterConfig): unknown => JSON.parse(JSON.stringify(config, reveal));
  return isDeepStrictEqual(plain(a), plain(b));
}
