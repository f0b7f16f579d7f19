import type { ObjectEndpoint } from '../../config/config.js';
import { FolderStore } from './folder-store.js';
import { HttpStore } from './http-store.js';
import { openAzureStore } from './clouds/azure-store.js';
import { openGcsStore } from './clouds/gcs-store.js';
import { openS3Store } from './clouds/s3-store.js';
import type { ObjectStore, StoreParts } from './object-store.js';

/** Picks the store for a URL's scheme. It runs on first use, and again after a failure, so it may load a library. */
export async function openStore(endpoint: ObjectEndpoint, parts: StoreParts): Promise<ObjectStore> {
  switch (endpoint.kind) {
    case 'http':
      return new HttpStore(endpoint, parts);
    case 'file':
      return new FolderStore(endpoint.path);

    // Each cloud's library loads only when a cluster needs it.
    case 's3':
      return openS3Store(endpoint, parts.config.s3);
    case 'gs':
      return openGcsStore(endpoint, parts);
    case 'azblob':
      return openAzureStore(endpoint, parts.config.azblob);
  }
}
