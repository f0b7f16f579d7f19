import { quote, unimplemented } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { longrunning, re } from '../reapi/messages.js';
import type { CacheParts } from './cache-parts.js';
import { localCapabilities, localExecutionCapabilities } from './capabilities.js';
import { localBlobsAndChunks } from './chunks/local-blobs-and-chunks.js';
import { RouteChunks } from './chunks/route-chunks.js';
import { InliningResults } from './inlining-results.js';
import { LocalResults } from './local-results.js';
import type { Provenance } from './provenance.js';
import { publishingBlobs, publishingResults } from './publishing.js';
import { routeKey } from './route-address.js';
import type { LocalExecutor, Route, RouteBlobs, RouteOperations, RouteResults } from './route.js';
import { RowScope } from './row-scope.js';

/** A namespace on this machine: action results of its own, over the blobs that all routes share. */
export class LocalRoute implements Route {
  readonly key: string;
  readonly cluster = undefined;
  readonly publishesUploads: boolean;
  readonly blobs: RouteBlobs;
  readonly chunks: RouteChunks;
  readonly results: RouteResults;

  constructor(
    readonly instance: string,
    { store, chunks, tables }: CacheParts,
    private readonly executor: () => LocalExecutor | undefined,
    /** The blobs that its guests may read, if it is shared. */
    given?: Provenance,
  ) {
    this.key = routeKey(this);
    this.publishesUploads = given !== undefined;
    const blobs = localBlobsAndChunks(store, chunks);
    this.blobs = given ? publishingBlobs(blobs, given) : blobs;
    this.chunks = new RouteChunks(this.blobs, { store, chunks });
    const results = new LocalResults(tables.localResults, new RowScope(this.key), this.blobs);
    this.results = new InliningResults(
      given ? publishingResults(results, blobs, given) : results,
      this.blobs,
    );
  }

  get operations(): RouteOperations | undefined {
    return this.executor()?.operationsOf(this);
  }

  isOnlyCopyHere(digest: Digest): boolean {
    return !digest.isEmpty;
  }

  async capabilities(): Promise<re.IServerCapabilities> {
    return { ...localCapabilities(), executionCapabilities: this.executor() && localExecutionCapabilities() };
  }

  execute(action: Digest, request: re.ExecuteRequest, call: Call): AsyncIterable<longrunning.IOperation> {
    const executor = this.executor();
    if (!executor) throw unimplemented(`instance ${quote(this.instance)} has no executor`);
    return executor.execute(this, action, request, call);
  }
}
