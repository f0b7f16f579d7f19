import { unimplemented } from '../../base/status-error.js';
import type { ObjectEndpoint } from '../../config/config.js';
import { FolderStore } from './folder-store.js';
import { HttpStore } from './http-store.js';
import type { ObjectStore, StoreParts } from './object-store.js';

/** Picks the store for a URL's scheme. It runs on first use, and again after a failure, so it may load a library. */
export async function openStore(endpoint: ObjectEndpoint, parts: StoreParts): Promise<ObjectStore> {
  switch (endpoint.kind) {
    case 'http':
      return Promise.resolve(new HttpStore(endpoint, parts));
    case 'file':
      return new FolderStore(endpoint.path);

    // Each cloud's library loads only when a cluster needs it.
    case 's3':
    case 'gs':
    case 'azblob':
      throw unimplemented(`${endpoint.kind}:// is not supported`);
  }
}
