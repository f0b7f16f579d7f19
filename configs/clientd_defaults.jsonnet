// clientd's built-in defaults. A config may extend them, from any folder:
//
//   (import 'clientd_defaults.jsonnet') + {
//     clusters+: { '': 'grpcs://remote.example.com' },
//     cache+: { maxSize: '50GiB' },
//   }
{
  // Instance name prefix: a URL, or an object with `url`. The prefix '' is the default cluster.
  clusters: {},
  cache: {
    maxSize: '20GiB',
    // Keep it well under the time that a cluster keeps an unused blob.
    existenceFor: '5m',
  },
  // `mount: false` serves the socket alone.
  mount: {
    path: '~/clientd',
    driver: 'kernel',
    allowOther: false,
    prefetch: true,
    retryFor: '5m',
  },
  outputs: { keepFor: '30d' },
  // How many actions run at once on this machine: a number, or one for each core.
  execution: { jobs: 'auto' },
  // TCP addresses beside the socket.
  grpc: { listen: [] },
  http: { listen: [] },
  // Who else gets in at those addresses, and to which local routes.
  sharing: {
    namespaces: [],
    tls: false,
    htpasswd: false,
    readOnlyUsers: [],
    anonymous: 'none',
    hosts: [],
  },
  // Further labels for /metrics, from requests' headers: team: { header: 'x-team', values: ['web', 'ios'] }.
  metrics: { labels: {} },
  log: { level: 'info' },
}
