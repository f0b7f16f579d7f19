import type { Provenance } from './provenance.js';
import { resultBlobs } from './result-blobs.js';
import type { RouteBlobs, RouteResults } from './route.js';

/** What is uploaded to a shared local route becomes that route's own, for its guests to read. */
export function publishingBlobs(inner: RouteBlobs, given: Provenance): RouteBlobs {
  return {
    ...inner,
    async write(digest, chunks, call) {
      await inner.write(digest, chunks, call);
      await given.addAll([digest]);
    },
    async writeBatch(blobs, call) {
      const failures = await inner.writeBatch(blobs, call);
      await given.addAll(blobs.filter((_, index) => !failures[index]).map(({ digest }) => digest));
      return failures;
    },
  };
}

/** So do a result's outputs, which the owner never uploads if the store has them from elsewhere. */
export function publishingResults(inner: RouteResults, blobs: RouteBlobs, given: Provenance): RouteResults {
  return {
    get: (action, call, request) => inner.get(action, call, request),
    async update(action, request, call) {
      const outputs = (await resultBlobs(blobs, action.fn, request.actionResult ?? {}, call)) ?? [];
      const missing = new Set((await blobs.findMissing(outputs, call)).map(({ key }) => key));
      await given.addAll(outputs.filter(({ key }) => !missing.has(key)));
      return inner.update(action, request, call);
    },
  };
}
