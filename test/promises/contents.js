import { digestOf } from '../fixtures/blobs.js';

// What the committed stores hold. Add to it only for a new store, and never change it.
const text = (word, sizeBytes) => Buffer.alloc(sizeBytes, `${word} `);

export const BLOBS = {
  inline: text('inline', 900),
  file: text('file', 40_000),
  large: text('large', 300_000),
};
export const ACTION = digestOf('an action');
export const OUTPUT_BASE = '0123456789abcdef0123456789abcdef';
export const BUILD = '5a1e0000-0000-4000-8000-000000000001';
export const UNSENT_ACTION = digestOf('an action that missed');
/** Of the HTTP cache. */
export const ENTRY = { path: '/local/ccache/entry', text: 'an entry' };
export const CONFIG = {
  clusters: { team: 'grpc://127.0.0.1:1', 'team/other': { url: 'unix:/nonexistent/grpc', readOnly: true } },
  cache: { maxSize: '64MiB', existenceFor: '7m' },
  mount: { driver: 'kernel', allowOther: false, prefetch: false, retryFor: '9s' },
  outputs: { keepFor: '36500d' },
  execution: { jobs: 2 },
  grpc: { listen: [] },
  http: { listen: ['127.0.0.1:0'] },
  sharing: {
    namespaces: ['local/shared'],
    tls: false,
    htpasswd: false,
    readOnlyUsers: ['reader'],
    anonymous: 'read',
    hosts: ['cache.example'],
  },
  metrics: { labels: { team: { header: 'x-team', values: ['web', 'ios'] } } },
  log: { level: 'info' },
};

/** Names, types, modes, link counts, mtimes, targets and hashes of all that is in the writable trees. */
export const LISTING = `cd "$MOUNT"
find scratch outputs/${OUTPUT_BASE} -mindepth 1 -printf '%p %y %m %n %T@ %l\\n' | sort
find scratch outputs/${OUTPUT_BASE} -type f -exec sha256sum {} + | sort`;
