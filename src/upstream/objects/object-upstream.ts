import { invalidArgument } from '../../base/status-error.js';
import type { ClusterConfig, ObjectEndpoint } from '../../config/config.js';
import type { Call } from '../../reapi/call.js';
import { DigestFunction } from '../../reapi/digest-function.js';
import type { Digest } from '../../reapi/digest.js';
import { decode, encode, re } from '../../reapi/messages.js';
import type { Upstream, UpstreamResults } from '../upstream.js';
import { ObjectBlobs } from './object-blobs.js';
import type { ObjectClient } from './object-client.js';
import { objectKey } from './object-keys.js';

const MAX_RESULT_BYTES = 16 * 1024 * 1024;

/** A store of objects as a cache. It has no instances: as with Bazel's HTTP cache, all names share the objects. */
export class ObjectUpstream implements Upstream {
  readonly blobs: ObjectBlobs;
  readonly chunks = undefined;
  readonly executor = undefined;
  readonly results: UpstreamResults = {
    get: (action, call) => this.getResult(action, call),
    update: (action, request, call) => this.putResult(action, request, call),
  };

  constructor(
    private readonly client: ObjectClient,
    private readonly endpoint: ObjectEndpoint,
    { storageMode }: ClusterConfig,
  ) {
    this.blobs = new ObjectBlobs(client, endpoint, storageMode);
  }

  /** A build begins with this, so a missing bucket or a refused credential is reported before any work. */
  async capabilities(call: Call): Promise<re.IServerCapabilities> {
    await this.client.probe(call);
    return {
      cacheCapabilities: {
        digestFunctions: DigestFunction.all.map(({ id }) => id),
        actionCacheUpdateCapabilities: { updateEnabled: true },
        symlinkAbsolutePathStrategy: re.SymlinkAbsolutePathStrategy.Value.ALLOWED,
      },
      lowApiVersion: { major: 2, minor: 0 },
      highApiVersion: { major: 2, minor: 3 },
    };
  }

  sizeOf(hash: string, call: Call): Promise<number | undefined> {
    return this.blobs.sizeOf(hash, call);
  }

  /** An object that is no result is a miss, so that the action runs and replaces it. */
  private async getResult(action: Digest, call: Call): Promise<re.ActionResult | undefined> {
    const object = await this.client.get('requests', objectKey(this.endpoint, 'ac', action.hash), 0, call);
    if (!object) return undefined;
    const parts: Uint8Array[] = [];
    let sizeBytes = 0;
    for await (const chunk of object.chunks) {
      if ((sizeBytes += chunk.length) > MAX_RESULT_BYTES) return undefined;
      parts.push(chunk);
    }
    try {
      return sizeBytes === 0 ? undefined : decode(re.ActionResult, Buffer.concat(parts));
    } catch {
      return undefined;
    }
  }

  private async putResult(
    action: Digest,
    { actionResult }: re.UpdateActionResultRequest,
    call: Call,
  ): Promise<re.ActionResult> {
    if (!actionResult) throw invalidArgument('the action result is missing');
    const result = decode(re.ActionResult, encode(re.ActionResult, actionResult));
    // An empty object is what a failed write leaves, and is read as a miss.
    if (encode(re.ActionResult, result).length === 0) result.executionMetadata = { worker: 'clientd' };
    const bytes = encode(re.ActionResult, result);
    if (bytes.length > MAX_RESULT_BYTES)
      throw invalidArgument(`the action result is over ${MAX_RESULT_BYTES} bytes`);
    const content = { sizeBytes: bytes.length, bytes };
    await this.client.put(
      'requests',
      objectKey(this.endpoint, 'ac', action.hash),
      () => Promise.resolve(content),
      call,
    );
    return result;
  }
}
