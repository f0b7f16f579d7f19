import { setMaxListeners } from 'node:events';
import { systemClock } from '../base/clock.js';
import { dataLoss } from '../base/status-error.js';
import { verifiedChunks } from '../reapi/verified-chunks.js';
import { WHOLE_BLOB } from '../reapi/blob-access.js';
import { type Call, ownCall } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { checkStructureSize } from '../reapi/directory.js';
import { openCluster } from '../upstream/open-cluster.js';
import { DEFAULT_TIMEOUTS, type Upstream } from '../upstream/upstream.js';
import { DaemonClient } from './daemon-client.js';

/** Longer than the daemon's own, so that its error, which names the cluster, arrives first. */
const TIMEOUTS = { ...DEFAULT_TIMEOUTS, answerMs: 150_000, stallMs: 150_000 };

/** One instance behind the daemon's socket, through the client that the daemon uses for a cluster. */
export class DaemonCas {
  private constructor(
    readonly upstream: Upstream,
    readonly call: Call,
  ) {}

  /** Connects for the length of `use`, and then cancels whatever is still in flight. */
  static async with<T>(
    instance: string,
    use: (cas: DaemonCas) => Promise<T>,
    socketPath?: string,
  ): Promise<T> {
    const path = await DaemonClient.with((daemon) => Promise.resolve(daemon.socketPath), socketPath);
    const cluster = openCluster(
      { prefix: '', displayName: 'the daemon', url: `unix:${path}`, endpoint: { kind: 'unix', path } },
      systemClock,
      TIMEOUTS,
    );
    const abort = new AbortController();
    setMaxListeners(0, abort.signal);
    try {
      return await use(new DaemonCas(cluster.instance(instance), ownCall(abort.signal)));
    } finally {
      abort.abort();
      cluster.close();
    }
  }

  /** The last chunk comes only once the hash matches. */
  read(digest: Digest): AsyncIterable<Uint8Array> | Iterable<Uint8Array> {
    if (digest.isEmpty) return [];
    return verifiedChunks(digest, this.upstream.blobs.read(digest, WHOLE_BLOB, this.call), dataLoss);
  }

  /** For messages and small files. */
  async readAll(digest: Digest): Promise<Buffer> {
    checkStructureSize(digest, 'the message');
    const chunks: Uint8Array[] = [];
    for await (const chunk of this.read(digest)) chunks.push(chunk);
    return Buffer.concat(chunks);
  }
}
