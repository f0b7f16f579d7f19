import { createHash } from 'node:crypto';
import { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import type { OpenBlob } from '../../store/blob-store.js';
import type { CacheParts } from '../cache-parts.js';
import type { Route } from '../route.js';
import type { Spool } from './spool.js';

/**
 * Any bytes under any name, as ccache, sccache and Gradle store them. The bytes are evicted with the store's other
 * blobs. They never go to a cluster: a route only keeps its names apart from the others'.
 */
export class OpaqueEntries {
  constructor(
    private readonly parts: CacheParts,
    private readonly spool: Spool,
  ) {}

  /** Nothing is a miss. */
  async open(route: Route, name: string): Promise<OpenBlob | undefined> {
    const { store, tables } = this.parts;
    const key = keyOf(route, name);
    const row = tables.opaqueEntries.get(key);
    if (!row) return undefined;
    tables.opaqueEntries.touch(key, row);
    const digest = Digest.readFrom(row.value);
    return store.open(digest) ?? (await store.openOnceChecked(digest));
  }

  /** Gives the entry's size. */
  put(route: Route, name: string, chunks: AsyncIterable<Uint8Array>): Promise<number> {
    const { store, tables } = this.parts;
    return this.spool.hold(DigestFunction.SHA256, chunks, async (spooled) => {
      const { digest } = spooled;
      await ('bytes' in spooled ? store.put(digest, spooled.bytes) : store.adopt(digest, spooled.path));
      await tables.opaqueEntries.set(keyOf(route, name), digest.toBytes());
      return digest.sizeBytes;
    });
  }

  delete(route: Route, name: string): Promise<void> {
    return this.parts.tables.opaqueEntries.delete(keyOf(route, name));
  }
}

function keyOf(route: Route, name: string): Buffer {
  return createHash('sha256')
    .update(JSON.stringify([route.key, name]))
    .digest();
}
